#include "planner/planner.h"

#include <algorithm>

#include "planner/buckets.h"
#include "planner/cost_model.h"
#include "planner/search/bound.h"
#include "planner/search/even_slices.h"
#include "planner/strategies/strategies.h"
#include "schemas/work.h"

namespace canzona {
namespace {

constexpr int64_t kDefaultCapBytes = int64_t{1} << 30;

Cost shape_cost(const CostModel& model, const CostTable* table, const Tensor& tensor, const Matrix& m) {
  if (table != nullptr) {
    const auto found = table->shapes.find({m.rows, m.cols});
    if (found == table->shapes.end()) {
      reject("--cost-table has no {} x {} matrix; make it from a plan with the same model and --split",
             m.rows, m.cols);
    }
    Cost cost = found->second;
    if (tensor.cost && cost.nanoseconds > 0)
      reject("a \"cost\" in FLOPs cannot be mixed with a measured --cost-table");
    if (!model) return cost;
    // The settings decide a built-in optimizer's state, whatever they were when the table was made.
    const Cost modelled = model(m.rows, m.cols);
    return {cost.nanoseconds > 0 ? modelled.flops : cost.flops, modelled.state_bytes, cost.nanoseconds};
  }
  if (model) return model(m.rows, m.cols);
  return {*tensor.cost, *tensor.state_bytes};
}

void require_costs(const Plan& plan) {
  const auto priced = [](const Tensor& t) {
    return !t.trained() || t.update != Update::kMatrix || (t.cost && t.state_bytes);
  };
  if (std::ranges::all_of(plan.manifest.tensors, priced)) return;
  constexpr Names<3> kBuiltIn{"muon", "shampoo", "soap"};
  reject(
      "--optimizer \"{}\" is not built in ({}); for your own, give --cost-table, or \"cost\" and "
      "\"state_bytes\" for every matrix",
      printable(plan.options.optimizer), suggest(plan.options.optimizer, kBuiltIn));
}

/// Fills in the cost of every shape, and settles the micro-group cap.
void price_matrices(Plan& plan, const CostTable* table) {
  const CostModel model =
      within("--set", [&] { return cost_model(plan.options.optimizer, plan.options.settings); });
  if (table != nullptr && table->optimizer != plan.options.optimizer) {
    reject("--cost-table is for {}, but --optimizer is {}", printable(table->optimizer),
           printable(plan.options.optimizer));
  }
  if (!model && table == nullptr) require_costs(plan);
  int64_t largest = 0;
  std::string_view largest_name;
  double total = 0;
  for (const Tensor& tensor : plan.manifest.tensors) {
    if (!tensor.trained()) continue;
    const auto [first, last] = expert_ranks(tensor, plan.topology);
    try {
      for (const Matrix& matrix :
           ShardedTensor(tensor, plan.topology, plan.options.split, first).matrices()) {
        if (!plan.costs.contains({matrix.rows, matrix.cols}) || tensor.cost)
          plan.costs.try_emplace({matrix.rows, matrix.cols}, shape_cost(model, table, tensor, matrix));
        const Cost cost = plan.cost(static_cast<int>(&tensor - plan.manifest.tensors.data()), matrix);
        total +=
            static_cast<double>(std::max({cost.flops, cost.state_bytes, cost.nanoseconds})) * (last - first);
        if (total > static_cast<double>(kMaxCost))
          reject("the model's cost overflows the limit of 2^62 FLOPs or bytes");
        if (received_bytes(matrix) <= largest) continue;
        largest = received_bytes(matrix);
        largest_name = tensor.name;
      }
    } catch (const Error& error) {
      reject("\"{}\": {}", printable(tensor.name), error.what());
    }
  }
  int64_t& cap = plan.options.micro_group_bytes;
  if (cap == 0) cap = std::max(kDefaultCapBytes, largest);
  if (cap < largest) {
    reject(
        "--micro-group-cap is {} bytes, but a host must receive {} for \"{}\"; use --micro-group-cap {} or "
        "more",
        cap, format_bytes(largest), printable(largest_name), largest);
  }
}

/// Whether a finer grain than Grain::kStack can cut anywhere else.
bool has_separate_parts(const Plan& plan) {
  return std::ranges::any_of(plan.manifest.tensors, [&](const Tensor& tensor) {
    return tensor.fused && tensor.fused->groups == 1 && plan.options.split.separates(tensor.fused->kind);
  });
}

/// A profile whose links outrun its memory asks for level work alone, so the passes that feed the links are
/// free too.
Problem problem_to_solve(const Plan& plan, int stage, Grain grain) {
  Problem problem = make_problem(plan, stage, grain);
  Hardware& hardware = problem.hardware;
  hardware.memory_bytes_per_second = std::max(hardware.memory_bytes_per_second, hardware.tp_bytes_per_second);
  return problem;
}

/// Assigns one stage, and raises the plan's lower bounds to this stage's. Returns the search's peak memory.
int64_t plan_stage(Plan& plan, int number) {
  const PlanOptions& options = plan.options;
  Stage stage{.coarse = problem_to_solve(plan, number, Grain::kStack)};
  if (stage.coarse.items.empty()) return 0;
  const bool cuts_parts = has_separate_parts(plan);
  const Problem finest = cuts_parts ? make_problem(plan, number, Grain::kAnyCut) : stage.coarse;
  const int64_t bound = lower_bound(finest);
  const auto raise = [](int64_t& most, int64_t value) { most = std::max(most, value); };
  raise(plan.lower_bound_load, bound);
  raise(plan.lower_bound_work,
        plan.measured() ? lower_bound(make_problem(plan, number, Grain::kAnyCut, true)) : bound);
  raise(plan.lower_bound_flops, lower_bound(in_nominal_flops(finest)));

  stage.nominal = plan.measured() ? stage.coarse : in_nominal_flops(stage.coarse);
  Candidate chosen;
  if (options.strategy == Strategy::kAsc) {
    chosen.tasks = asc(stage.nominal);
  } else if (options.strategy == Strategy::kLbAsc) {
    chosen.tasks = lb_asc(stage.nominal, options.alpha, options.cost);
  } else {
    if (cuts_parts) stage.fine = problem_to_solve(plan, number, Grain::kEqualParts);
    stage.hosted_bound = finest.sharings.empty() ? bound : lower_bound(all_hosted(finest));
    chosen = joint(stage, options);
  }
  store_assignment(plan, number, chosen.tasks);
  return chosen.score.peak_bytes;
}

/// `searched` is the peak as the search counts it, with padding rounded up. Asking for that much always
/// works.
void check_memory(const Plan& plan, int64_t searched) {
  const int64_t limit = plan.options.max_state_bytes;
  const int64_t peak = limit == 0 ? 0 : std::ranges::max(state_bytes(plan, plan.options.dtype));
  if (peak <= limit) return;
  reject(
      "--max-memory is {} bytes, but the least that {} finds for the fullest GPU is {}; use --max-memory {} "
      "or more",
      limit, name_of(plan.options.strategy), format_bytes(peak), std::max(peak, searched));
}

}  // namespace

void require_solvable(const Plan& plan) {
  if (!plan.settings.contains("max_preconditioner_dim")) return;
  // cuSOLVER's eigensolver is reported to fail above about 25,000. LAPACK's workspace must fit in 32 bits.
  const bool gpu = plan.options.processor == Processor::kGpu;
  const int64_t most = gpu ? 25'000 : 32'000;
  const auto limit = static_cast<int64_t>(number_of(plan.settings, "max_preconditioner_dim"));
  for (const auto& [shape, cost] : plan.costs) {
    for (const int64_t side : {shape.first, shape.second}) {
      const bool whole = limit == 0 || side <= limit;
      const int64_t factor = whole ? side : (plan.options.optimizer == "shampoo" ? limit : 0);
      if (factor <= most) continue;
      reject(
          "a {0} x {1} matrix needs a factor of {2} x {2}, and the {3}'s eigensolver takes at most {4}; use "
          "--set "
          "max_preconditioner_dim={4} or less",
          shape.first, shape.second, factor, gpu ? "GPU" : "CPU", most);
    }
  }
}

Plan make_plan(Manifest manifest, Topology topology, PlanOptions options, const CostTable* table) {
  validate(manifest);
  validate(topology, manifest);
  if (!(options.alpha >= 0 && options.alpha <= 1))
    reject("--alpha is {}; it must be from 0 to 1", options.alpha);
  if (options.strategy != Strategy::kJoint) options.share = Share::kNever;
  if (options.split.heads &&
      std::ranges::none_of(manifest.tensors, [](const Tensor& t) { return t.head_dim > 0; }))
    reject(
        "--split heads: no tensor has a \"head_dim\". The heads of this model's Q, K and V are unknown, so "
        "add it to them in the manifest");
  if (options.bucket_numel == 0)
    options.bucket_numel = std::max<int64_t>(40, topology.replicas()) * 1'000'000;
  Plan plan{.manifest = std::move(manifest), .topology = std::move(topology), .options = std::move(options)};
  price_matrices(plan, table);
  price_work(plan);
  plan.buffers = draft_buffers(plan);

  int64_t searched_bytes = 0;
  for (int stage = 0; stage < plan.topology.pp; ++stage)
    searched_bytes = std::max(searched_bytes, plan_stage(plan, stage));
  for (Buffer& buffer : plan.buffers) {
    if (buffer.update != Update::kMatrix) continue;
    if (plan.options.strategy == Strategy::kJoint) host_where_held(plan, buffer);
    cut_buckets(plan, buffer);
  }
  check_memory(plan, searched_bytes);
  validate(plan);
  return plan;
}

}  // namespace canzona
