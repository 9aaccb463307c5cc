#include "schemas/work.h"

#include <algorithm>

namespace canzona {
namespace {

/// Empty unless `flops` is Muon's own count. Nothing is known about a cost that the user has put in its
/// place.
std::optional<int64_t> muon_work(const Plan& plan, const Settings& muon, int64_t rows, int64_t cols,
                                 int64_t flops) {
  const Runs runs = Runs::hosted(muon, plan.options.processor, rows, cols);
  const auto [s, l] = std::minmax(rows, cols);
  if (s > (1 << 21) || __int128{runs.steps} * s * s * (4 * l + 2 * s) != flops) return std::nullopt;
  return s * s * (runs.long_weight() * runs.count() * l + runs.core_weight() * s);
}

}  // namespace

void price_work(Plan& plan) {
  plan.settings = complete_settings(plan.options.optimizer, plan.options.settings);
  plan.shareable.clear();
  for (auto& [shape, cost] : plan.costs) {
    const auto work = plan.options.optimizer == "muon"
                          ? muon_work(plan, plan.settings, shape.first, shape.second, cost.flops)
                          : std::nullopt;
    if (work) plan.shareable.insert(shape);
    cost.work = work.value_or(cost.flops);
    cost.load = cost.nanoseconds > 0 ? cost.nanoseconds : (plan.version == 1 ? cost.flops : cost.work);
  }
}

bool normalizes_columns(const Settings& muon, bool wide) {
  return wide && word_of(muon, "normalize_axis") == "longer";
}

int64_t muon_state_floats(const Settings& muon, int64_t rows, int64_t cols, bool wide, bool host) {
  const int64_t lines =
      number_of(muon, "normalize_rows") == 0 ? 0 : (normalizes_columns(muon, wide) ? cols : rows);
  const int64_t arrays = number_of(muon, "normalize_elements") != 0 ? 2 : 1;
  return arrays * rows * cols + lines + (host && word_of(muon, "weight_decay_mode") == "hyperball" ? 1 : 0);
}

bool can_share(const Plan& plan, const Buffer& buffer, int tensor, const ShardedTensor& sharded,
               const Matrix& matrix) {
  const Axis axis = sharded.cut_axis();
  const Tensor& spec = plan.manifest.tensors[tensor];
  return axis != Axis::kNone &&
         (axis == Axis::kRows ? matrix.rows >= matrix.cols : matrix.cols >= matrix.rows) &&
         plan.grid(buffer).shards == plan.topology.host_group_size() && !spec.cost && !spec.state_bytes &&
         plan.shareable.contains({matrix.rows, matrix.cols}) && matrix.shard < 0 &&
         sharded.holder(matrix) < 0;
}

int64_t shared_state_bytes(const Plan& plan, const Matrix& matrix, Axis axis, int64_t length, bool host) {
  return 4 * muon_state_floats(plan.settings, axis == Axis::kRows ? length : matrix.rows,
                               axis == Axis::kRows ? matrix.cols : length, matrix.cols > matrix.rows, host);
}

std::vector<Part> parts_of(const Plan& plan, const PlannedMatrix& m) {
  if (!m.task.shared()) return {{m.task.gpu, m.cost.work, m.cost.load, m.cost.state_bytes}};
  const Runs runs = Runs::shared(plan.settings, plan.options.processor, m.task.runs);
  const ShardedTensor sharded = plan.sharded(*m.buffer, m.slot->tensor);
  const Grid grid = plan.grid(*m.buffer);
  const int64_t s = std::min(m.matrix.rows, m.matrix.cols);
  const int64_t core = runs.core_weight() * s * s * s;
  std::vector<Part> parts{{m.task.gpu, core, load_of(m.cost, core), 0}};
  for (int shard = 0; shard < grid.shards; ++shard) {
    const int gpu = grid.gpu(grid.replica_of(m.task.gpu), shard);
    const int64_t length = sharded.held_length(m.matrix, shard);
    const int64_t work = runs.long_weight() * runs.count() * s * s * length;
    parts.push_back({gpu, work, load_of(m.cost, work),
                     shared_state_bytes(plan, m.matrix, sharded.cut_axis(), length, gpu == m.task.gpu)});
  }
  return parts;
}

}  // namespace canzona
