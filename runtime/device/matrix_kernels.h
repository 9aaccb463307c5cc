#pragma once

// Passes over batches of matrices that any optimizer may use.

#include "runtime/device/view.h"

namespace canzona {

/// to = alpha from + beta to, as stored. A factor of 0 ignores what it multiplies.
struct Combine {
  View from, to;
  float alpha = 1;
  float beta = 0;

  int64_t blocks() const { return to.sweep().blocks(); }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    const Sweep sweep = to.sweep();
    const float a = alpha;
    const float b = beta;
    const int64_t first = sweep.first_row(block);
    const int rows = static_cast<int>(sweep.end_row(block) - first);
    const auto scaled = [=](auto in, auto& out) { store(out, a == 0 ? 0 : a * widen(in)); };
    const auto summed = [=](auto in, auto& out) { store(out, a * widen(in) + b * widen(out)); };
    visit_both(from.row(sweep.matrix(block), first), to.row(sweep.matrix(block), first),
               [&](auto* in, auto* out) {
                 for (int row = 0; row < rows; ++row, in += from.stride, out += to.stride) {
                   if (b == 0) {
                     each(lanes, to.cols, scaled, input(in), out);
                   } else {
                     each(lanes, to.cols, summed, input(in), out);
                   }
                 }
               });
  }
};

struct AddToDiagonal {
  View matrix;
  float value;

  CANZONA_HD int64_t runs() const { return (matrix.rows + kGpuLanes - 1) / kGpuLanes; }
  int64_t blocks() const { return matrix.batch * runs(); }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    const int64_t first = block % runs() * kGpuLanes;
    for (int64_t i = first + lanes.index; i < matrix.rows && i < first + kGpuLanes; i += lanes.count) {
      (matrix.row(block / runs(), i) + i).visit([&](auto* element) {
        lanes.touch(element, 1);
        store(*element, widen(*element) + value);
      });
    }
  }
};

/// The sums of squares of fp32 matrices, in blocks.
struct ViewSquares {
  View matrix;
  double* sums;

  int64_t blocks() const { return matrix.sweep().blocks(); }
  template <class Lanes>
  CANZONA_HD double operator()(int64_t block, const Lanes& lanes) const {
    const Sweep sweep = matrix.sweep();
    double sum = 0;
    for (int64_t row = sweep.first_row(block); row < sweep.end_row(block); ++row)
      sum += each(
          lanes, matrix.cols, [](float x) { return double{x} * x; },
          input(matrix.floats(row, sweep.matrix(block))));
    return sum;
  }
};

}  // namespace canzona
