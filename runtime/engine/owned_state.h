#pragma once

#include "runtime/engine/bucket_traffic.h"
#include "runtime/engine/state_entry.h"

namespace canzona {

/// The master weights and AdamW moments of the slices that this rank owns.
class OwnedState {
 public:
  OwnedState(Session& session, const RankLayout& layout, const FlatBuffers& flat);

  /// The weights from element `at` of this rank's shard of a tensor. It must own that element.
  Weights weights(int tensor, int64_t at) const;
  Tiles<OwnedTile> all_tiles() const { return all_; }
  Tiles<OwnedTile> elementwise_tiles() const { return {all_.first, elementwise_count_}; }
  /// Whether a lower shard has the same elements.
  bool is_duplicate(int tensor) const;
  void list(std::vector<StateEntry>& entries) const;

 private:
  struct Arrays {
    Weights weights{};
    float* exp_avg = nullptr;
    float* exp_avg_sq = nullptr;
  };
  Arrays arrays(int tensor, int64_t at) const;

  const RankLayout& layout_;
  std::vector<Arrays> slices_;  // for each bucket, from the start of this rank's slice
  Tiles<OwnedTile> all_;        // the element-wise ones first
  int64_t elementwise_count_ = 0;
};

}  // namespace canzona
