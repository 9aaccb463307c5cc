#pragma once

#include <utility>

#include "runtime/device/view.h"
#include "schemas/support/numbers.h"

namespace canzona {

/// Hands out consecutive parts of a region. With no region it only measures them.
class Arena {
 public:
  explicit Arena(void* region, int64_t alignment = 256)
      : region_(static_cast<char*>(region)), alignment_(alignment) {}

  void* bytes(int64_t count) {
    const int64_t at = std::exchange(used_, used_ + round_up(count, alignment_));
    return region_ != nullptr ? region_ + at : nullptr;
  }
  double* doubles(int64_t count) { return static_cast<double*>(bytes(8 * count)); }
  View matrices(int64_t rows, int64_t cols, int64_t batch = 1, Scalar type = Scalar::kFp32) {
    return View::dense({bytes(rows * cols * batch * bytes_of(type)), type}, rows, cols, batch);
  }
  /// The same with rows that start at multiples of 16 bytes, without which cuBLAS takes slower kernels.
  View aligned_matrices(int64_t rows, int64_t cols, int64_t batch, Scalar type) {
    return matrices(rows, round_up(cols, 16 / bytes_of(type)), batch, type).block(0, 0, rows, cols);
  }
  /// And with gaps, if need be, so that a column's elements do not all fall into a few cache sets.
  View spaced_matrices(int64_t rows, int64_t cols, int64_t batch, Scalar type) {
    const int64_t gap = cols * bytes_of(type) % 1024 == 0 ? 128 / bytes_of(type) : 0;
    return aligned_matrices(rows, cols + gap, batch, type).block(0, 0, rows, cols);
  }
  int64_t used() const { return used_; }

 private:
  char* region_;
  int64_t alignment_;
  int64_t used_ = 0;
};

}  // namespace canzona
