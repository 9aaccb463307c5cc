#include "runtime/in_place/held_matrices.h"

#include <algorithm>

namespace canzona {

std::vector<HeldMatrix> held_matrices(const RankLayout& layout) {
  const Plan& plan = *layout.plan;
  std::vector<HeldMatrix> held;
  for_each_matrix(plan, [&](const PlannedMatrix& m) {
    const Grid grid = plan.grid(*m.buffer);
    if (!grid.contains(layout.rank())) return;
    const ShardedTensor sharded = plan.sharded(*m.buffer, m.slot->tensor);
    const Region shard = sharded.shard_region(grid.shard_of(layout.rank()));
    held.push_back({{plan, m},
                    grid.replica_of(m.task.gpu),
                    overlaps(shard, sharded.matrix_region(m.matrix)),
                    total_size(shard.cols)});
  });
  std::ranges::stable_partition(
      held, [&](const HeldMatrix& m) { return m.replica == layout.groups.index[CANZONA_DATA]; });
  return held;
}

std::shared_ptr<const RankLayout> in_place_layout(const RankLayout& layout) {
  const Plan& plan = *layout.plan;
  for (const Buffer& buffer : plan.buffers) {
    if (buffer.expert_rank != kDense || plan.topology.host_group_size() != plan.topology.tp) {
      reject(
          "the plan gives experts replicas of their own, as Megatron does, which tensors in place cannot "
          "have; plan for one mesh, with --expert-dim");
    }
    if (buffer.tied && buffer.update == Update::kMatrix)
      reject("in place, a tensor that is tied across pipeline stages must have AdamW");
  }
  auto whole = std::make_shared<RankLayout>(layout);
  for (LocalTensor& tensor : whole->tensors) tensor.owned = {0, tensor.numel};
  return whole;
}

}  // namespace canzona
