#pragma once

// Hyperball: W' = W - lr r U / |U|, and then W = r W' / |W'|. Three sums over a matrix's shards give |W'|, so
// the update is one pass, as any other.

#include "runtime/device/step_kernels.h"

namespace canzona {

/// For each matrix of a host group.
struct Ball {
  enum Sum { kWeightSquares, kProducts, kDirectionSquares, kRadius, kSums };
  int64_t first_tile, tiles;  // those of this rank that count in the sums
  float* radius;              // on its host alone; 0 before the first step
  int tensor;
};

/// The first three sums, for each tile. The directions are fp32.
struct BallTileSums {
  Tiles<ApplyTile> tiles;
  double* sums;

  int64_t blocks() const { return 3 * tiles.count; }
  template <class Lanes>
  CANZONA_HD double operator()(int64_t block, const Lanes& lanes) const {
    const ApplyTile tile = read(lanes, tiles.first + block % tiles.count);
    const int64_t kind = block / tiles.count;
    double sum = 0;
    for (int row = 0; row < tile.rows; ++row) {
      const float* const w = tile.to.master + row * tile.to_stride;
      const float* const u = static_cast<const float*>(tile.from.address) + row * tile.from_stride;
      sum += each(
          lanes, tile.cols, [](float x, float y) { return double{x} * y; },
          kind == Ball::kDirectionSquares ? u : w, kind == Ball::kWeightSquares ? w : u);
    }
    return sum;
  }
};

struct BallSums {
  Tiles<Ball> balls;
  const double* tile_sums;
  int64_t tiles;
  double* sums;

  int64_t blocks() const { return Ball::kSums * balls.count; }
  template <class Lanes>
  CANZONA_HD double operator()(int64_t block, const Lanes& lanes) const {
    const Ball ball = read(lanes, balls.first + block / Ball::kSums);
    const int64_t kind = block % Ball::kSums;
    if (kind == Ball::kRadius)
      return lanes.index == 0 && ball.radius != nullptr ? read(lanes, input(ball.radius)) : 0;
    return each(
        lanes, ball.tiles, [](double value) { return value; }, tile_sums + kind * tiles + ball.first_tile);
  }
};

/// From the group's sums, each matrix's own `decay` and `lr`.
struct BallControls {
  Tiles<Ball> balls;
  const double* totals;
  const TensorControl* tensors;
  TensorControl* matrices;

  int64_t blocks() const { return (balls.count + kGpuLanes - 1) / kGpuLanes; }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    for (int64_t i = block * kGpuLanes + lanes.index; i < balls.count && i < (block + 1) * kGpuLanes;
         i += lanes.count) {
      const Ball ball = read(lanes, balls.first + i);
      TensorControl c = read(lanes, tensors + ball.tensor);
      const auto total = [&](int kind) { return read(lanes, totals + Ball::kSums * i + kind); };
      const auto radius = static_cast<float>(total(Ball::kRadius) > 0 ? total(Ball::kRadius)
                                                                      : sqrt(total(Ball::kWeightSquares)));
      if (c.active != 0 && ball.radius != nullptr) write(lanes, ball.radius, radius);
      const double direction = total(Ball::kDirectionSquares);
      const double step = direction > 0 ? double{c.lr} * radius / sqrt(direction) : 0;
      const double squares =
          total(Ball::kWeightSquares) - 2 * step * total(Ball::kProducts) + step * step * direction;
      const double back = squares > 0 ? radius / sqrt(squares) : 1;
      c.decay = static_cast<float>(back);
      c.lr = static_cast<float>(back * step);
      write(lanes, matrices + i, c);
    }
  }
};

}  // namespace canzona
