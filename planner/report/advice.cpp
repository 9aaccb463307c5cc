#include "planner/report/advice.h"

#include <algorithm>
#include <functional>

#include "planner/cost_model.h"
#include "planner/estimate/step_time.h"
#include "planner/planner.h"

namespace canzona {
namespace {

struct Remedy {
  std::string text;
  std::function<void(Topology&, PlanOptions&)> change;
};

/// Whether TP would cut the long side of a Muon matrix.
bool shareable_under_tp(const Plan& plan, const PlannedMatrix& m) {
  const Tensor& tensor = plan.manifest.tensors[m.slot->tensor];
  if (!tensor.tp_dim || tensor.cost || !plan.shareable.contains({m.matrix.rows, m.matrix.cols})) return false;
  const int side = *tensor.tp_dim - tensor.row_dim();
  return side == 0 ? m.matrix.rows >= m.matrix.cols : side > 0 && m.matrix.cols >= m.matrix.rows;
}

void allow_sharing(PlanOptions& options) {
  options.strategy = Strategy::kJoint;
  options.share = Share::kAuto;
}

/// Each keeps the number of GPUs.
void add_topologies(std::vector<Remedy>& remedies, const Topology& t, const Tensor& tensor, bool is_shared) {
  const auto with_tp = [&](std::string_view effect, int tp) {
    const int dp = t.dp * t.tp / tp;
    remedies.push_back(
        {fmt::format("{} (--dp {} --tp {})", effect, dp, tp), [=](Topology& next, PlanOptions& options) {
           if (next.mesh) next.ep = std::exchange(next.mesh, std::nullopt)->ep;
           next.fsdp = false;
           next.dp = dp;
           next.etp = next.tp = tp;
           allow_sharing(options);
         }});
  };
  const int widest = std::gcd(8, t.dp * t.tp);
  if (t.fsdp && !is_shared) {
    with_tp("It could be shared under --tp alone", widest);
  } else if (t.fsdp) {
    return;
  } else if (tensor.experts > 0 && t.etp != t.tp && t.tp > 1) {
    remedies.push_back(
        {"It could be shared with --etp equal to --tp", [](Topology& next, PlanOptions& options) {
           next.etp = next.tp;
           allow_sharing(options);
         }});
  } else if (widest > t.tp) {
    with_tp(is_shared ? "A larger --tp would spread more of it" : "--tp would let it be shared", widest);
  }
}

std::vector<Remedy> remedies_for(const Plan& plan, const Analysis& a) {
  const PlannedMatrix& limit = *a.limit;
  const Tensor& tensor = plan.manifest.tensors[limit.slot->tensor];
  std::vector<Remedy> remedies;
  if (a.limit_can_be_shared && !limit.task.shared()) {
    if (plan.options.share == Share::kNever) {
      remedies.push_back({plan.options.strategy == Strategy::kJoint
                              ? "--share auto would spread it over its TP group"
                              : "--strategy joint would share it over its TP group",
                          [](Topology& /*topology*/, PlanOptions& options) { allow_sharing(options); }});
    }
  } else if (shareable_under_tp(plan, limit) &&
             !plan.options.split.shards) {  // or TP would change the update
    add_topologies(remedies, plan.topology, tensor, limit.task.shared());
  }
  if (tensor.fused && limit.matrix.numel() * tensor.stack_size(tensor.shape) == tensor.numel()) {
    Split split = plan.options.split;
    const FusedKind kind = tensor.fused->kind;
    split.mla |= kind == FusedKind::kMla;
    split.gdn |= kind == FusedKind::kGdn;
    split.gate |= kind == FusedKind::kGate;
    if (kind < FusedKind::kMla) split.qkv = split.fc1 = true;
    remedies.push_back(
        {fmt::format("--split {} would separate its parts, which changes the update", name_of(split)),
         [split](Topology& /*topology*/, PlanOptions& options) { options.split = split; }});
  }
  const auto with_setting = [&](const std::string& name, double value) {
    remedies.push_back(
        {fmt::format("--set {}={:.0f}, which changes the update", name, value),
         [=](Topology& /*topology*/, PlanOptions& options) { options.settings[name] = value; }});
  };
  if (plan.settings.contains("max_preconditioner_dim") && !plan.measured()) {
    const auto most = static_cast<int64_t>(number_of(plan.settings, "max_preconditioner_dim"));
    const int64_t longest = std::max(limit.matrix.rows, limit.matrix.cols);
    with_setting("max_preconditioner_dim",
                 static_cast<double>(ceil_div(most > 0 ? std::min(most, longest) : longest, 2)));
    with_setting("precondition_frequency",
                 std::max(10.0, 2 * number_of(plan.settings, "precondition_frequency")));
  }
  return remedies;
}

/// Nothing if the change gives no plan.
std::optional<double> seconds_with(const Plan& plan, const Remedy& remedy) {
  Topology topology = plan.topology;
  PlanOptions options = plan.options;
  remedy.change(topology, options);
  const CostTable table{options.optimizer, plan.costs};
  const bool has_own_costs = plan.measured() || !cost_model(options.optimizer, {});
  try {
    return slowest_step(make_plan(plan.manifest, topology, options, has_own_costs ? &table : nullptr))
        .time.seconds();
  } catch (const Error&) {
    return std::nullopt;
  }
}

}  // namespace

std::vector<std::string> advice(const Plan& plan, const Analysis& analysis, double seconds) {
  constexpr double kLeastGain = 1.05;
  std::multimap<double, std::string> found;
  for (const Remedy& remedy : remedies_for(plan, analysis)) {
    const std::optional<double> then = seconds_with(plan, remedy);
    if (!then || *then * kLeastGain > seconds) continue;
    found.emplace(
        *then, fmt::format("{}: {}, {:.2f}x as fast", remedy.text, format_si(*then, "s"), seconds / *then));
  }
  std::vector<std::string> lines;
  for (auto& [then, line] : found) lines.push_back(std::move(line));
  return lines;
}

}  // namespace canzona
