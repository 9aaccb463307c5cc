#pragma once

// Mirror, in tiles that are transposed in vector registers. Compilers leave the plain kernel's loop scalar,
// which makes it the largest cost of a Muon step after the products.

#include <algorithm>
#include <array>

#include "runtime/device/triangle_kernels.h"
#include "schemas/support/numbers.h"

namespace canzona {

struct TiledMirror {
  static constexpr int64_t kSide = 16;  // a cache line of fp32
  Mirror job;

  int64_t bands() const { return ceil_div(job.matrix.rows, kSide); }
  int64_t blocks() const { return job.matrix.batch * bands(); }
  void operator()(int64_t block, const CpuLanes& /*lanes*/) const {
    using Halves = uint16_t __attribute__((vector_size(16)));
    using Floats = float __attribute__((vector_size(32)));
    const int64_t start = block / bands() * job.matrix.batch_stride;
    void* data = (job.matrix.data + start).address;
    const int64_t first = block % bands() * kSide;
    if (job.matrix.data.type != Scalar::kFp32)
      return mirror_band<Halves, uint16_t>(static_cast<uint16_t*>(data), nullptr, 0, first);
    const float* addend = job.addend != nullptr ? job.addend + start : nullptr;
    mirror_band<Floats>(static_cast<float*>(data), addend, job.weight, first);
  }

 private:
  /// Pairs of rows trade single elements, then pairs, then fours.
  template <class Row, class T>
  static void store_transposed(std::array<Row, 8>& a, T* to, int64_t stride) {
    std::array<Row, 8> b;
#pragma GCC unroll 4
    for (int i = 0; i < 8; i += 2) {
      b[i] = __builtin_shufflevector(a[i], a[i + 1], 0, 8, 1, 9, 4, 12, 5, 13);
      b[i + 1] = __builtin_shufflevector(a[i], a[i + 1], 2, 10, 3, 11, 6, 14, 7, 15);
    }
#pragma GCC unroll 4
    for (int i = 0; i < 8; i += 2) {
      const int low = i / 4 * 4 + i / 2 % 2;
      a[i] = __builtin_shufflevector(b[low], b[low + 2], 0, 1, 8, 9, 4, 5, 12, 13);
      a[i + 1] = __builtin_shufflevector(b[low], b[low + 2], 2, 3, 10, 11, 6, 7, 14, 15);
    }
#pragma GCC unroll 4
    for (int i = 0; i < 4; ++i) {
      const Row upper = __builtin_shufflevector(a[i], a[i + 4], 0, 1, 2, 3, 8, 9, 10, 11);
      const Row lower = __builtin_shufflevector(a[i], a[i + 4], 4, 5, 6, 7, 12, 13, 14, 15);
      memcpy(to + i * stride, &upper, sizeof(Row));
      memcpy(to + (i + 4) * stride, &lower, sizeof(Row));
    }
  }

  template <class Row, class T>
  void mirror_band(T* data, const T* addend, T weight, int64_t first) const {
    const int64_t stride = job.matrix.stride;
    const int64_t end = std::min(first + kSide, job.matrix.rows);
    const auto whole_tile = [&](int64_t row, int64_t col) {
      std::array<Row, 8> tile;
#pragma GCC unroll 8
      for (int i = 0; i < 8; ++i) {
        const int64_t at = (row + i) * stride + col;
        memcpy(&tile[i], data + at, sizeof(Row));
        if (addend == nullptr) continue;
        Row more;
        memcpy(&more, addend + at, sizeof(Row));
        tile[i] += weight * more;
        memcpy(data + at, &tile[i], sizeof(Row));
      }
      store_transposed(tile, data + col * stride + row, stride);
    };
    const auto part_of_tile = [&](int64_t row, int64_t col) {
      for (int64_t i = row; i < std::min(row + 8, end); ++i) {
        for (int64_t j = col; j < std::min(col + 8, i + 1); ++j) {
          if (addend != nullptr) data[i * stride + j] += weight * addend[i * stride + j];
          data[j * stride + i] = data[i * stride + j];
        }
      }
    };
    for (int64_t col = 0; col < end; col += 8) {
      for (int64_t row = std::max(first, col); row < end; row += 8) {
        if (col < row && row + 8 <= end) {
          whole_tile(row, col);
        } else {
          part_of_tile(row, col);
        }
      }
    }
  }
};

}  // namespace canzona
