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

/// Copies the lower triangle of square matrices onto the upper. In fp32 it can first add weight x `addend`,
/// other matrices with the same strides.
///
/// A block is a tile of 16 x 16 patches, and a lane transposes a patch of 4 x 4 in its registers. A warp has
/// 4 rows of 8 patches, so both its loads and its stores fill whole 32-byte sectors.
struct Mirror {
  static constexpr int kTile = 64;
  View matrix;
  const float* addend = nullptr;
  float weight = 0;

  CANZONA_HD int64_t tiles() const { return (matrix.rows + kTile - 1) / kTile; }
  int64_t blocks() const { return matrix.batch * tiles() * tiles(); }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    const int64_t top = block / tiles() % tiles() * kTile;
    const int64_t left = block % tiles() * kTile;
    if (left > top) return;
    const int64_t start = block / (tiles() * tiles()) * matrix.batch_stride;
    const float* const more = addend != nullptr ? addend + start : nullptr;
    (matrix.data + start).visit([&](auto* data) {
      const bool aligned = matrix.stride % 4 == 0 && is_aligned(data) && is_aligned(more);
      for (int patch = lanes.index; patch < 256; patch += lanes.count) {
        const int64_t row = top + 4 * (patch / 64 * 4 + patch / 8 % 4);
        const int64_t col = left + 4 * (patch / 32 % 2 * 8 + patch % 8);
        if (aligned && col < row && row + 4 <= matrix.rows) {
          whole_patch(lanes, data, more, row, col);
        } else if (col <= row) {
          part_of_patch(lanes, data, more, row, col);
        }
      }
    });
  }

 private:
  template <class Lanes, class T>
  CANZONA_HD void whole_patch(const Lanes& lanes, T* data, const float* more, int64_t row,
                              int64_t col) const {
    const auto load = [&](int i) {
      const int64_t at = (row + i) * matrix.stride + col;
      Quad<T> quad = read(lanes, reinterpret_cast<const Quad<T>*>(data + at));
      if (more == nullptr) return quad;
      const Quad<float> added = read(lanes, reinterpret_cast<const Quad<float>*>(more + at));
      const auto add = [&](T& to, float value) { store(to, widen(to) + weight * value); };
      add(quad.a, added.a);
      add(quad.b, added.b);
      add(quad.c, added.c);
      add(quad.d, added.d);
      write(lanes, reinterpret_cast<Quad<T>*>(data + at), quad);
      return quad;
    };
    const auto put = [&](int i, Quad<T> quad) {
      write(lanes, reinterpret_cast<Quad<T>*>(data + (col + i) * matrix.stride + row), quad);
    };
    const Quad<T> p = load(0), q = load(1), r = load(2), s = load(3);
    put(0, {p.a, q.a, r.a, s.a});
    put(1, {p.b, q.b, r.b, s.b});
    put(2, {p.c, q.c, r.c, s.c});
    put(3, {p.d, q.d, r.d, s.d});
  }

  template <class Lanes, class T>
  CANZONA_HD void part_of_patch(const Lanes& lanes, T* data, const float* more, int64_t row,
                                int64_t col) const {
    for (int64_t i = row; i < row + 4 && i < matrix.rows; ++i) {
      for (int64_t j = col; j < col + 4 && j <= i; ++j) {
        const int64_t at = i * matrix.stride + j;
        T value = read(lanes, input(data + at));
        if (more != nullptr) store(value, widen(value) + weight * read(lanes, more + at));
        write(lanes, data + at, value);
        write(lanes, data + j * matrix.stride + i, value);
      }
    }
  }
};

/// Between a square's lower triangle and a packed copy of it. The rows of each band of 8 are equally long
/// there, so that all are aligned; what that adds above the diagonal means nothing.
struct MoveTriangle {
  View square;
  Pointer packed;
  bool packs;

  CANZONA_HD static int64_t offset(int64_t row) { return (32 * (row / 8) + 8 * (row % 8)) * (row / 8 + 1); }
  int64_t blocks() const { return (square.rows + 7) / 8; }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t band, const Lanes& lanes) const {
    const int64_t end = 8 * band + 8 < square.rows ? 8 * band + 8 : square.rows;
    for (int64_t row = 8 * band; row < end; ++row) {
      const Pointer here = square.row(0, row);
      const Pointer there = packed + offset(row);
      visit_both(packs ? here : there, packs ? there : here, [&](auto* in, auto* out) {
        each(lanes, end, [](auto x, auto& y) { store(y, widen(x)); }, input(in), out);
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
