#pragma once

#include "schemas/prices.h"
#include "schemas/step.h"

namespace canzona {

inline double area(int64_t rows, int64_t cols, int64_t batch = 1) {
  return static_cast<double>(rows) * static_cast<double>(cols) * static_cast<double>(batch);
}

/// Adds up launches on batches of matrices.
struct Bill {
  const Hardware& hardware;
  DeviceTraits traits;
  bool beside;  // a collective
  Arithmetic arithmetic;
  int64_t batch = 1;
  MakeUp total{};

  double element_bytes() const { return arithmetic == Arithmetic::kHalf ? 2 : 4; }
  /// `bytes` are for each matrix.
  void pass(double bytes, int launches = 1) {
    total.add(price_pass(hardware, bytes * static_cast<double>(batch)));
    total.add(price_pass(hardware, 0), launches - 1);
  }
  void product(int64_t rows, int64_t cols, int64_t depth, bool adds = false, double times = 1) {
    total.add(price_product(hardware, {rows, cols, depth, batch, arithmetic, adds}, beside), times);
  }
  /// The lower triangle of a symmetric result: in tiles, or by halves if `tile` is 0.
  void lower(int64_t side, int64_t depth, bool adds, int64_t tile = 0) {
    if (tile > 0)
      return total.add(price_product(hardware, {side, side, depth, batch, arithmetic, adds, tile}, beside));
    halve_triangle({0, 0, side, side}, traits.symmetric_block, batch == 1, [&](const TriangleBlock& block) {
      total.add(price_product(
          hardware, {block.rows, block.cols, depth, batch * block.copies, arithmetic, adds}, beside));
    });
  }
  /// X X^T, which needs no mirror if it was computed whole.
  void gram(int64_t side, int64_t depth, bool adds, int64_t tile = 0) {
    lower(side, depth, adds, tile);
    if (tile > 0 || side > traits.symmetric_block) pass(element_bytes() * area(side, side));
  }
};

}  // namespace canzona
