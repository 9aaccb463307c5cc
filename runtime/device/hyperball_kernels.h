#pragma once

// Hyperball: W' = W - lr r U / |U|, and then W = r W' / |W'|. Three sums over a matrix's shards give |W'|, so
// the update is one pass, as any other.

#include "runtime/device/step_kernels.h"

namespace canzona {

/// For each matrix.
struct Ball {
  enum Sum { kWeightSquares, kProducts, kDirectionSquares, kRadius, kSums };
  int64_t first_tile, tiles;  // those of this rank that count in the sums
  float* radius;              // on its host alone; 0 before the first step
  int tensor;
  int place;  // among the factors

  auto addresses() const { return places_of(radius); }
};

/// The first three sums, for each tile.
struct BallTileSums {
  Tiles<ApplyTile> tiles;
  const TensorMemory* memory;
  double* sums;

  int64_t blocks() const { return 3 * tiles.count; }
  template <class Lanes>
  CANZONA_HD double operator()(int64_t block, const Lanes& lanes) const {
    const ApplyTile tile = read(lanes, tiles.first + block % tiles.count);
    const Weights weights = read(lanes, &memory[tile.tensor].weights) + tile.to;
    const int64_t kind = block / tiles.count;
    const auto body = [=](float w, auto direction) {
      const float u = widen(direction);
      return double{kind == Ball::kDirectionSquares ? u : w} * (kind == Ball::kWeightSquares ? w : u);
    };
    double sum = 0;
    tile.from.visit([&](auto* from) {
      for (int row = 0; row < tile.rows; ++row)
        sum += (weights + row * tile.to_stride).sum(lanes, tile.cols, body, from + row * tile.from_stride);
    });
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
  BallFactors* factors;

  int64_t blocks() const { return blocks_of_lanes(balls.count); }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    each_index(lanes, block, balls.count, [&](int64_t i) {
      const Ball ball = read(lanes, balls.first + i);
      const TensorControl c = read(lanes, tensors + ball.tensor);
      const auto total = [&](int kind) { return read(lanes, totals + Ball::kSums * i + kind); };
      const auto radius = static_cast<float>(total(Ball::kRadius) > 0 ? total(Ball::kRadius)
                                                                      : sqrt(total(Ball::kWeightSquares)));
      if (c.active != 0 && ball.radius != nullptr) write(lanes, ball.radius, radius);
      const double direction = total(Ball::kDirectionSquares);
      const double step = direction > 0 ? double{c.lr} * radius / sqrt(direction) : 0;
      const double squares =
          total(Ball::kWeightSquares) - 2 * step * total(Ball::kProducts) + step * step * direction;
      const double back = squares > 0 ? radius / sqrt(squares) : 1;
      write(lanes, factors + ball.place, {static_cast<float>(back), static_cast<float>(back * step)});
    });
  }
};

}  // namespace canzona
