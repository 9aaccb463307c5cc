#pragma once

#include "runtime/engine/layout.h"
#include "runtime/engine/session.h"
#include "runtime/engine/state_entry.h"

namespace canzona {

/// Where the elements lie that this rank updates: its `owned` run of each tensor. Kernels find them here.
class TensorTable {
 public:
  /// Without `counts_in_norm`, another replica has the same gradients. With `packs_parts`, the moments of a
  /// tensor's element-wise parts lie end to end, and otherwise where their elements do.
  TensorTable(Session& session, const RankLayout& layout, bool counts_in_norm, bool packs_parts);

  /// For each tensor of the plan. It does not wait for the device.
  void set(std::vector<TensorMemory> memory);
  const TensorMemory& operator[](int tensor) const { return memory_[tensor]; }
  const TensorMemory* device() const { return device_; }

  Tiles<OwnedTile> all_tiles() const { return all_; }
  Tiles<OwnedTile> elementwise_tiles() const { return {all_.first, elementwise_count_}; }
  /// Those of the parts that get AdamW, and where each one's moments start.
  Tiles<OwnedTile> part_tiles() const { return part_tiles_; }
  const int64_t* part_moments() const { return part_moments_; }
  /// The master weights, and AdamW's moments: the second only for the tensors that `has_squares`.
  void list(std::vector<StateEntry>& entries, const std::function<bool(int)>& has_squares) const;

 private:
  /// A rectangle of a part: `a` is the shard, and `b` the part.
  struct PartPiece {
    int tensor;
    Matrix part;
    Overlap at;
    int64_t moment, stride;  // in the moments
  };
  void add_parts(int tensor, bool packs, std::vector<OwnedTile>& tiles, std::vector<int64_t>& moments);

  Session& session_;
  const RankLayout& layout_;
  std::vector<TensorMemory> memory_;
  TensorMemory* device_;
  Tiles<OwnedTile> all_;  // the element-wise ones first
  int64_t elementwise_count_ = 0;
  std::vector<PartPiece> parts_;
  Tiles<OwnedTile> part_tiles_;
  const int64_t* part_moments_ = nullptr;
};

}  // namespace canzona
