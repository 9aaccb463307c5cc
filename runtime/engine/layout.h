#pragma once

#include <memory>

#include "runtime/device/communicator.h"
#include "schemas/traffic.h"

namespace canzona {

inline canzona_dtype public_dtype(DType dtype) { return dtype == DType::kFp32 ? CANZONA_FP32 : CANZONA_BF16; }

inline Scalar scalar_of(DType dtype) { return dtype == DType::kFp32 ? Scalar::kFp32 : Scalar::kBf16; }
inline canzona_group group_of(const RankBucket& bucket) {
  return bucket.has_experts() ? CANZONA_EXPERT_DATA : CANZONA_DATA;
}

struct LocalTensor {
  int source = 0;   // itself, or the tensor that it is tied to
  int bucket = -1;  // -1: not on this rank
  int64_t offset = 0;
  std::vector<int64_t> shape;
  int64_t numel = 0;
  int64_t slot_numel = 0;
  Span owned;  // elements of the shard
};

struct LocalMatrix {
  LocalMatrix(const Plan& plan, const PlannedMatrix& matrix);

  PlannedMatrix planned;
  std::string part;
  std::string untiled_part;

  int tensor() const { return planned.slot->tensor; }
  std::string field(const std::string& name) const { return field_of(untiled_part, name); }
  static std::string field_of(const std::string& part, const std::string& name) {
    return part.empty() ? name : part + "/" + name;
  }
};

/// One rank's view of a plan: where everything lies, and with whom it talks.
struct RankLayout : RankBuffers {
  RankLayout(const std::shared_ptr<const Plan>& whole_plan, int rank, DType default_dtype);
  /// Gives each tiled matrix back to a single host, that of its first tile.
  void join_tiles();

  std::shared_ptr<const Plan> plan;
  DType dtype;
  Groups groups;
  std::vector<std::vector<int64_t>> slice_numel;  // of each bucket, for each replica
  std::vector<LocalTensor> tensors;               // every tensor of the model
  std::vector<LocalMatrix> matrices;              // of this rank's host group

  int rank() const { return groups.rank; }
  const Tensor& tensor(int index) const { return plan->manifest.tensors[index]; }
  /// Whether the tensor has storage of its own on this rank.
  bool holds(int index) const { return tensors[index].bucket >= 0 && tensors[index].source == index; }
  /// Whether a lower shard, or the stage to which it is tied, has the same elements.
  bool is_duplicate(int index) const {
    const RankBucket& bucket = buckets[tensors[index].bucket];
    return bucket.mirror || sharded(index).copy_of(bucket.shard) > 0;
  }
  ShardedTensor sharded(int index) const {
    return plan->sharded(*buckets[tensors[index].bucket].buffer, index);
  }
};

}  // namespace canzona
