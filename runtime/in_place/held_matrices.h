#pragma once

#include "runtime/engine/holdings.h"

namespace canzona {

/// A matrix of this rank's stage, whichever replica updates it, and what this rank holds of it.
struct HeldMatrix {
  LocalMatrix matrix;
  int replica;  // that updates it
  std::vector<Overlap> overlaps;
  int64_t shard_cols;

  ShardPiece piece(const Overlap& at) const { return {&matrix, at, shard_cols}; }
  int micro_group() const { return matrix.planned.task.micro_group; }
};

/// The first are the layout's own `matrices`, in their order.
std::vector<HeldMatrix> held_matrices(const RankLayout& layout);

/// The layout in which every replica updates all that it holds. Rejects a plan for which that cannot work.
std::shared_ptr<const RankLayout> in_place_layout(const RankLayout& layout);

}  // namespace canzona
