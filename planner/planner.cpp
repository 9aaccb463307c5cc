#include "planner/planner.h"

#include <algorithm>

#include "planner/buckets.h"
#include "planner/cost_model.h"
#include "planner/estimate/bucket_time.h"
#include "planner/estimate/memory.h"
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

/// The side of Shampoo's tiles if they can have hosts of their own, or else 0. Costs that the user gives are
/// for the shapes that they name, and a plan with very many tiles would be slow to make and to load.
int64_t separate_tile(const Plan& plan, const CostTable* table) {
  constexpr double kMostTiles = 400'000;
  const PlanOptions& options = plan.options;
  if (options.optimizer != "shampoo" || options.strategy != Strategy::kJoint) return 0;
  const Settings settings = within("--set", [&] { return complete_settings("shampoo", options.settings); });
  // With a single host to choose from, only Newton's products gain, from batches that span matrices.
  if (plan.topology.host_group_size() == 1 && word_of(settings, "root") != "newton") return 0;
  Split split = options.split;
  const double side = std::min<double>(number_of(settings, "max_preconditioner_dim"), kMaxElements);
  double tiles = 0;
  for (const Tensor& tensor : plan.manifest.tensors) {
    if (!tensor.trained() || tensor.update != Update::kMatrix) continue;
    const auto rows = static_cast<double>(tensor.shape[tensor.row_dim()]);
    const auto stack = static_cast<double>(tensor.stack_size(tensor.shape));
    tiles += stack * (1 + rows / side) * (1 + static_cast<double>(tensor.numel()) / stack / rows / side);
    if (side == 0 || tiles > kMostTiles || tensor.cost || tensor.state_bytes) return 0;
  }
  split.tile = static_cast<int64_t>(side);
  bool any = false;
  for (const Tensor& tensor : plan.manifest.tensors) {
    if (!tensor.trained()) continue;
    const int first = expert_ranks(tensor, plan.topology).first;
    for (const Matrix& m : ShardedTensor(tensor, plan.topology, split, first).matrices()) {
      if (table != nullptr && !table->shapes.contains({m.rows, m.cols})) return 0;
      any |= m.tile >= 0;
    }
  }
  return any ? split.tile : 0;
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

/// Within options.max_state_bytes if it can. `searched_bytes` is for check_memory.
Plan solve(Plan plan, int64_t& searched_bytes) {
  for (int stage = 0; stage < plan.topology.pp; ++stage)
    searched_bytes = std::max(searched_bytes, plan_stage(plan, stage));
  for (Buffer& buffer : plan.buffers) {
    if (buffer.update != Update::kMatrix) continue;
    if (plan.options.strategy == Strategy::kJoint) host_where_held(plan, buffer);
    cut_buckets(plan, buffer);
  }
  choose_collectives(plan);
  return plan;
}

/// Only the state moves from one GPU to another, so the fullest gives up as much of it as it is over the
/// limit. Failing that, the state is made as level as it can be.
Plan within_total(const Plan& draft, Plan plan) {
  const auto fullest = [](const Plan& some) {
    return std::ranges::max(footprints(some), {}, &Footprint::total);
  };
  const int64_t limit = draft.options.max_total_bytes, state_limit = draft.options.max_state_bytes;
  Footprint least = fullest(plan);
  if (least.total() <= limit) return plan;
  for (const int64_t state : {std::max<int64_t>(1, least.state - (least.total() - limit)), int64_t{1}}) {
    Plan tighter = draft;
    tighter.options.max_state_bytes = state_limit > 0 ? std::min(state, state_limit) : state;
    int64_t searched = 0;
    plan = solve(std::move(tighter), searched);
    plan.options.max_state_bytes = state_limit;
    if (state_limit > 0 && searched > state_limit) continue;
    const Footprint found = fullest(plan);
    if (found.total() <= limit) return plan;
    if (state == 1 && found.total() < least.total()) least = found;
  }
  const auto size = [](int64_t bytes) { return format_bytes(static_cast<double>(bytes)); };
  reject(
      "--max-total-memory is {} bytes, but the least that {} finds for the fullest GPU is {}: {} of "
      "parameters, {} of "
      "gradients, {} of state and {} of scratch, without activations. Use more --tp, --pp or --ep, {}or "
      "--max-total-memory {} or more",
      limit, name_of(draft.options.strategy), size(least.total()), size(least.parameters),
      size(least.gradients), size(least.state), size(least.scratch),
      least.gradients > least.parameters ? "--gradient-dtype bf16, " : "", least.total());
}

}  // namespace

void require_solvable(const Plan& plan) {
  if (!plan.settings.contains("max_preconditioner_dim")) return;
  if (plan.options.optimizer == "shampoo" && word_of(plan.settings, "root") == "newton") return;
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
  if (options.split.heads && std::ranges::none_of(manifest.tensors, [](const Tensor& t) {
        return t.head_dim > 0 || (t.fused && !t.fused->head_dims.empty());
      }))
    reject(
        "--split heads: no tensor has a \"head_dim\". The heads of this model's Q, K and V are unknown, so "
        "add it to them in the manifest");
  if (options.bucket_numel == 0)
    options.bucket_numel = std::max<int64_t>(40, topology.replicas()) * 1'000'000;
  Plan plan{.manifest = std::move(manifest), .topology = std::move(topology), .options = std::move(options)};
  plan.options.split.tile = separate_tile(plan, table);
  price_matrices(plan, table);
  price_work(plan);
  plan.buffers = draft_buffers(plan);

  const bool has_total = plan.options.max_total_bytes > 0;
  const Plan draft = has_total ? plan : Plan();
  int64_t searched_bytes = 0;
  plan = solve(std::move(plan), searched_bytes);
  check_memory(plan, searched_bytes);
  if (has_total) plan = within_total(draft, std::move(plan));
  validate(plan);
  return plan;
}

}  // namespace canzona
