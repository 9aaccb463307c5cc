#pragma once

#include <memory>

#include "runtime/device/communicator.h"
#include "schemas/plan.h"

namespace canzona {

inline canzona_dtype public_dtype(DType dtype) { return dtype == DType::kFp32 ? CANZONA_FP32 : CANZONA_BF16; }

struct LocalBucket {
  const Buffer* buffer = nullptr;
  const Bucket* bucket = nullptr;
  canzona_group group = CANZONA_DATA;
  DType dtype = DType::kFp32;
  int shard = 0;
  bool mirror = false;  // a copy of a tied tensor that another stage updates
  Span slice;           // this rank's
  std::vector<int64_t> slice_numel;
  int64_t gradient_offset = 0;   // elements
  int64_t parameter_offset = 0;  // bytes

  /// What this rank updates.
  Span owned() const { return mirror ? Span{} : slice; }
};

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
  PlannedMatrix planned;
  std::string part;

  int tensor() const { return planned.slot->tensor; }
  std::string field(const std::string& name) const { return part.empty() ? name : part + "/" + name; }
};

/// One rank's view of a plan: where everything lies, and with whom it talks.
struct RankLayout {
  RankLayout(std::shared_ptr<const Plan> whole_plan, int rank, DType default_dtype);

  std::shared_ptr<const Plan> plan;
  DType dtype;
  Groups groups;
  std::vector<LocalBucket> buckets;   // in the order of their reductions
  std::vector<LocalTensor> tensors;   // every tensor of the model
  std::vector<LocalMatrix> matrices;  // of this rank's host group
  int64_t gradient_numel = 0;
  int64_t parameter_bytes = 0;

  int rank() const { return groups.rank; }
  const Tensor& tensor(int index) const { return plan->manifest.tensors[index]; }
  /// Whether the tensor has storage of its own on this rank.
  bool holds(int index) const { return tensors[index].bucket >= 0 && tensors[index].source == index; }
  /// Whether a lower shard, or the stage to which it is tied, has the same elements.
  bool is_duplicate(int index) const {
    const LocalBucket& bucket = buckets[tensors[index].bucket];
    return bucket.mirror || sharded(index).copy_of(bucket.shard) > 0;
  }
  ShardedTensor sharded(int index) const {
    return plan->sharded(*buckets[tensors[index].bucket].buffer, index);
  }
};

}  // namespace canzona
