#pragma once

// For tensors that stay where the trainer has them.

#include "runtime/device/step_kernels.h"

namespace canzona {

/// A rectangle of this rank's shard of a matrix, and where the input that it gives to the update goes.
struct IntakeTile {
  int64_t from;
  Pointer to;
  int64_t from_stride, to_stride;
  int rows, cols;
  int tensor;
  int matrix = 0;  // its place among the totals

  auto addresses() const { return places_of(to.address); }
};

struct TileRange {
  int64_t first, count;
};

/// `values` has `kinds` arrays of `length`. For each range, the sum in each of them.
struct SumRanges {
  Tiles<TileRange> ranges;
  const double* values;
  int64_t length;
  int kinds;
  double* sums;

  int64_t blocks() const { return kinds * ranges.count; }
  template <class Lanes>
  CANZONA_HD double operator()(int64_t block, const Lanes& lanes) const {
    const TileRange range = read(lanes, ranges.first + block / kinds);
    return each(
        lanes, range.count, [](double value) { return value; },
        values + block % kinds * length + range.first);
  }
};

/// A run of a tensor's second moment or of its radii, and a copy of it.
struct StateTile {
  float* copy;
  int64_t at, count;
  int tensor;
  int is_radius;

  auto addresses() const { return places_of(copy); }
};

struct MoveState {
  Tiles<StateTile> tiles;
  const TensorMemory* memory;
  bool to_tensors;

  int64_t blocks() const { return tiles.count; }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    const StateTile tile = read(lanes, tiles.first + block);
    const TensorMemory tensor = read(lanes, memory + tile.tensor);
    float* const kept = (tile.is_radius != 0 ? tensor.radii : tensor.second_moment) + tile.at;
    each(
        lanes, tile.count, [](float in, float& out) { out = in; }, input(to_tensors ? tile.copy : kept),
        to_tensors ? kept : tile.copy);
  }
};

}  // namespace canzona
