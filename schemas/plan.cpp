#include "schemas/plan.h"

#include <algorithm>

#include "schemas/work.h"

namespace canzona {

Cost Plan::cost(int tensor, const Matrix& matrix) const {
  const Tensor& owner = manifest.tensors[tensor];
  const auto found = costs.find({matrix.rows, matrix.cols});
  if (found == costs.end()) {
    reject("no cost is listed for the shape {} x {} of \"{}\"", matrix.rows, matrix.cols,
           printable(owner.name));
  }
  Cost cost = found->second;
  if (owner.cost) cost.flops = cost.work = *owner.cost;
  if (owner.cost && cost.nanoseconds == 0) cost.load = *owner.cost;
  cost.state_bytes = owner.state_bytes.value_or(cost.state_bytes);
  return cost;
}

std::vector<Slice> slices_of(const Plan& plan, const Buffer& buffer, const Bucket& bucket) {
  if (buffer.update == Update::kMatrix) return bucket.slices;
  std::vector<Slice> slices;
  for (int replica = 0; replica < plan.grid(buffer).replicas; ++replica) {
    const Span span = slice_of(plan, buffer, bucket, replica);
    slices.push_back({replica, span.begin, span.end});
  }
  return slices;
}

Span slice_of(const Plan& plan, const Buffer& buffer, const Bucket& bucket, int replica) {
  if (buffer.update == Update::kElementwise) {
    const int64_t each = bucket.numel / plan.grid(buffer).replicas;
    return {replica * each, (replica + 1) * each};
  }
  const auto next = std::ranges::lower_bound(bucket.slices, replica, {}, &Slice::replica);
  if (next == bucket.slices.end()) return {bucket.numel, bucket.numel};
  return {next->begin, next->replica == replica ? next->end : next->begin};
}

void for_each_matrix(const Plan& plan, const std::function<void(const PlannedMatrix&)>& visit) {
  for (const Buffer& buffer : plan.buffers) {
    if (buffer.update != Update::kMatrix) continue;
    for (int bucket = 0; bucket < count_of(buffer.buckets); ++bucket) {
      for (const Slot& slot : buffer.buckets[bucket].slots) {
        const std::vector<Matrix> matrices = plan.sharded(buffer, slot.tensor).matrices();
        for (size_t i = 0; i < matrices.size(); ++i) {
          visit({&buffer, bucket, &slot, matrices[i], slot.tasks[i], plan.cost(slot.tensor, matrices[i])});
        }
      }
    }
  }
}

int64_t slice_state_bytes(const Buffer& buffer, DType default_dtype) {
  const bool has_master = buffer.dtype.value_or(default_dtype) != DType::kFp32;  // fp32 is its own master
  return (has_master ? 4 : 0) + (buffer.update == Update::kElementwise ? 8 : 0);
}

std::vector<int64_t> state_bytes(const Plan& plan, DType default_dtype) {
  std::vector<int64_t> bytes(plan.topology.world());
  for (const Buffer& buffer : plan.buffers) {
    const Grid grid = plan.grid(buffer);
    std::vector<int64_t> owned(grid.replicas);
    int64_t even = 0;
    for (const Bucket& bucket : buffer.buckets) {
      if (buffer.update == Update::kElementwise) even += bucket.numel / grid.replicas;
      for (const Slice& slice : bucket.slices) owned[slice.replica] += slice.end - slice.begin;
      for (const Slot& slot : bucket.slots) {
        if (!plan.manifest.tensors[slot.tensor].has_elementwise_parts()) continue;
        for (int shard = 0; shard < grid.shards; ++shard) {
          bytes[grid.gpu(grid.replica_of(slot.tasks[0].gpu), shard)] +=
              8 * plan.sharded(buffer, slot.tensor).elementwise_numel(shard);
        }
      }
    }
    for (int replica = 0; replica < grid.replicas; ++replica) {
      for (int shard = 0; shard < grid.shards; ++shard) {
        bytes[grid.gpu(replica, shard)] += (owned[replica] + even) * slice_state_bytes(buffer, default_dtype);
      }
    }
  }
  for_each_matrix(plan, [&](const PlannedMatrix& m) {
    for (const Part& part : parts_of(plan, m)) bytes[part.gpu] += part.state_bytes;
  });
  return bytes;
}

}  // namespace canzona
