#pragma once

#include "runtime/device/lanes.h"

namespace canzona {

/// A batch of equal row-major matrices in device memory, or their transposes.
struct View {
  Pointer data;
  int64_t rows = 0;  // as stored
  int64_t cols = 0;
  int64_t stride = 0;  // elements from one row to the next
  int64_t batch = 1;
  int64_t batch_stride = 0;
  bool transposed = false;

  static View dense(Pointer data, int64_t rows, int64_t cols, int64_t batch = 1) {
    return {data, rows, cols, cols, batch, rows * cols};
  }
  View t() const { return {data, rows, cols, stride, batch, batch_stride, !transposed}; }
  int64_t height() const { return transposed ? cols : rows; }
  int64_t width() const { return transposed ? rows : cols; }
  /// A rectangle of the matrix as it is seen.
  View block(int64_t row, int64_t col, int64_t height, int64_t width) const {
    if (transposed) return t().block(col, row, width, height).t();
    return {data + (row * stride + col), height, width, stride, batch, batch_stride};
  }

  /// `count` matrices of the batch, from `first` on.
  View some(int64_t first, int64_t count) const {
    return {row(first, 0), rows, cols, stride, count, batch_stride, transposed};
  }

  CANZONA_HD Sweep sweep() const { return {rows, cols, batch}; }
  CANZONA_HD Pointer row(int64_t matrix, int64_t index) const {
    return data + (matrix * batch_stride + index * stride);
  }
  /// Calls body(elements, at, count) for each stretch of a block of sweep() that has no gap. `at` is where it
  /// would start in a matrix with none.
  template <class Body>
  CANZONA_HD void visit_block(int64_t block, const Body& body) const {
    const Sweep all = sweep();
    const int64_t step = stride == cols ? all.rows_per_block() : 1;
    row(all.matrix(block), 0).visit([&](auto* first) {
      for (int64_t index = all.first_row(block); index < all.end_row(block); index += step)
        body(first + index * stride, index * cols, stride == cols ? all.length(block) : cols);
    });
  }
  CANZONA_HD float* floats(int64_t index = 0, int64_t matrix = 0) const {
    return static_cast<float*>(data.address) + matrix * batch_stride + index * stride;
  }
};

}  // namespace canzona
