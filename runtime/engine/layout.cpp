#include "runtime/engine/layout.h"

#include <algorithm>

namespace canzona {
namespace {

Groups find_groups(const Plan& plan, int rank, const Ties& ties) {
  const Topology& t = plan.topology;
  const int stage = t.stage_of(rank);
  Groups groups{.rank = rank};
  const auto define = [&](canzona_group group, int size, bool member, const auto& rank_of) {
    groups.used[group] = size > 1;
    std::vector<int>& members = groups.members[group];
    for (int i = 0; i < size && member; ++i) members.push_back(rank_of(i));
    if (members.empty()) members = {rank};
    groups.index[group] = static_cast<int>(std::ranges::find(members, rank) - members.begin());
  };
  const Grid dense = t.grid(stage, kDense);
  const Grid expert = t.grid(stage, t.expert_rank_of(rank));
  const bool has_experts =
      std::ranges::any_of(plan.buffers, [](const Buffer& b) { return b.expert_rank != kDense; });
  const int hosts = t.host_group_size();
  define(CANZONA_WORLD, t.world(), true, [](int i) { return i; });
  define(CANZONA_DATA, dense.replicas, true, [&](int i) { return dense.gpu(i, dense.shard_of(rank)); });
  define(CANZONA_EXPERT_DATA, has_experts ? expert.replicas : 0, true,
         [&](int i) { return expert.gpu(i, expert.shard_of(rank)); });
  define(CANZONA_TENSOR, hosts, true, [&](int i) { return rank / hosts * hosts + i; });
  define(CANZONA_TIED, count_of(ties.stages), std::ranges::count(ties.stages, stage) > 0,
         [&](int i) { return rank + (ties.stages[i] - stage) * t.stage_size(); });
  return groups;
}

RankBuffers find_buffers(const Plan& plan, int rank, DType dtype) {
  if (rank < 0 || rank >= plan.topology.world())
    reject("rank {} is outside the plan's {} ranks", rank, plan.topology.world());
  return {plan, rank, find_ties(plan), dtype};
}

}  // namespace

LocalMatrix::LocalMatrix(const Plan& plan, const PlannedMatrix& matrix) : planned(matrix) {
  const ShardedTensor sharded = plan.sharded(*matrix.buffer, tensor());
  part = sharded.matrix_name(matrix.matrix);
  untiled_part = matrix.matrix.tile < 0 ? part : sharded.matrix_name(sharded.untiled(matrix.matrix));
}

void RankLayout::join_tiles() {
  std::erase_if(matrices, [](const LocalMatrix& m) { return m.planned.matrix.tile > 0; });
  for (LocalMatrix& m : matrices) {
    m.planned.matrix = plan->sharded(*m.planned.buffer, m.tensor()).untiled(m.planned.matrix);
    m.part = m.untiled_part;
  }
}

RankLayout::RankLayout(const std::shared_ptr<const Plan>& whole_plan, int rank, DType default_dtype)
    : RankBuffers(find_buffers(*whole_plan, rank, default_dtype)),
      plan(whole_plan),
      dtype(default_dtype),
      groups(find_groups(*plan, rank, find_ties(*plan))),
      tensors(plan->manifest.tensors.size()) {
  const Topology& topology = plan->topology;
  for (int b = 0; b < count_of(buckets); ++b) {
    const RankBucket& bucket = buckets[b];
    std::vector<int64_t>& counts = slice_numel.emplace_back(bucket.replicas);
    for (const Slice& slice : slices_of(*plan, *bucket.buffer, *bucket.bucket))
      counts[slice.replica] = slice.end - slice.begin;
    for (const Slot& slot : bucket.bucket->slots) {
      const ShardedTensor shards = plan->sharded(*bucket.buffer, slot.tensor);
      const int64_t numel = shards.local_numel(bucket.shard);
      const auto within_shard = [&](int64_t at) { return std::clamp<int64_t>(at - slot.offset, 0, numel); };
      tensors[slot.tensor] = {0,
                              b,
                              slot.offset,
                              shards.local_shape(bucket.shard),
                              numel,
                              shards.slot_numel(),
                              {within_shard(bucket.owned().begin), within_shard(bucket.owned().end)}};
    }
  }
  std::unordered_map<std::string_view, int> index;
  for (int t = 0; t < count_of(tensors); ++t) {
    int source = t;
    if (!tensor(t).tied_to.empty()) {
      if (index.empty()) index = index_by_name(plan->manifest);
      source = index.at(tensor(t).tied_to);
      tensors[t] = tensors[source];
    }
    tensors[t].source = source;
  }
  for_each_matrix(*plan, [&](const PlannedMatrix& m) {
    if (m.task.gpu / topology.host_group_size() != rank / topology.host_group_size()) return;
    matrices.emplace_back(*plan, m);
  });
}

}  // namespace canzona
