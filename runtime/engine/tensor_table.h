#pragma once

#include "runtime/engine/layout.h"
#include "runtime/engine/session.h"
#include "runtime/engine/state_entry.h"

namespace canzona {

/// Where the elements lie that this rank updates: its `owned` run of each tensor. Kernels find them here.
class TensorTable {
 public:
  /// Without `counts_in_norm`, another replica has the same gradients.
  TensorTable(Session& session, const RankLayout& layout, bool counts_in_norm);

  /// For each tensor of the plan. It does not wait for the device.
  void set(std::vector<TensorMemory> memory);
  const TensorMemory& operator[](int tensor) const { return memory_[tensor]; }
  const TensorMemory* device() const { return device_; }

  Tiles<OwnedTile> all_tiles() const { return all_; }
  Tiles<OwnedTile> elementwise_tiles() const { return {all_.first, elementwise_count_}; }
  /// The master weights, and AdamW's moments.
  void list(std::vector<StateEntry>& entries) const;

 private:
  Session& session_;
  const RankLayout& layout_;
  std::vector<TensorMemory> memory_;
  TensorMemory* device_;
  Tiles<OwnedTile> all_;  // the element-wise ones first
  int64_t elementwise_count_ = 0;
};

}  // namespace canzona
