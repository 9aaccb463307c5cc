#pragma once

// Symmetric matrices, of which only the lower triangles are computed or sent.

#include "runtime/device/view.h"

namespace canzona {

/// Divides the lower triangles of a batch of squares. A block is a tile of 16 x 16 patches, and a lane
/// transposes a patch of 4 x 4 in its registers. A warp has 4 rows of 8 patches, so both its loads and its
/// stores fill whole 32-byte sectors.
struct Patches {
  static constexpr int kTile = 64;
  View square;

  CANZONA_HD int64_t tiles() const { return (square.rows + kTile - 1) / kTile; }
  CANZONA_HD int64_t blocks() const { return square.batch * tiles() * tiles(); }
  CANZONA_HD int64_t start(int64_t block) const { return block / (tiles() * tiles()) * square.batch_stride; }

  /// Mirrors a block of the matrix at `data`. quad(row, col) and one(row, col) give elements of the lower
  /// triangle, and see to it that they stand there. The first is used only if its source is `aligned`.
  template <class Lanes, class T, class Four, class One>
  CANZONA_HD void mirror(int64_t block, const Lanes& lanes, T* data, bool aligned, const Four& quad,
                         const One& one) const {
    const int64_t top = block / tiles() % tiles() * kTile;
    const int64_t left = block % tiles() * kTile;
    if (left > top) return;
    const bool in_quads = aligned && square.stride % 4 == 0 && is_aligned(data);
    for (int patch = lanes.index; patch < 256; patch += lanes.count) {
      const int64_t row = top + 4 * (patch / 64 * 4 + patch / 8 % 4);
      const int64_t col = left + 4 * (patch / 32 % 2 * 8 + patch % 8);
      if (in_quads && col < row && row + 4 <= square.rows) {
        const Quad<T> p = quad(row, col), q = quad(row + 1, col), r = quad(row + 2, col),
                      s = quad(row + 3, col);
        const auto put = [&](int i, Quad<T> values) {
          write(lanes, reinterpret_cast<Quad<T>*>(data + (col + i) * square.stride + row), values);
        };
        put(0, {p.a, q.a, r.a, s.a});
        put(1, {p.b, q.b, r.b, s.b});
        put(2, {p.c, q.c, r.c, s.c});
        put(3, {p.d, q.d, r.d, s.d});
        continue;
      }
      for (int64_t i = row; i < row + 4 && i < square.rows; ++i) {
        for (int64_t j = col; j < col + 4 && j <= i; ++j)
          write(lanes, data + j * square.stride + i, one(i, j));
      }
    }
  }
};

/// Copies the lower triangle of square matrices onto the upper. In fp32 it can first add weight x `addend`,
/// other matrices with the same strides.
struct Mirror {
  View matrix;
  const float* addend = nullptr;
  float weight = 0;

  int64_t blocks() const { return Patches{matrix}.blocks(); }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    const int64_t start = Patches{matrix}.start(block);
    (matrix.data + start).visit([&](auto* data) {
      run(block, lanes, data, addend != nullptr ? addend + start : nullptr);
    });
  }

 private:
  template <class Lanes, class T>
  CANZONA_HD void run(int64_t block, const Lanes& lanes, T* data, const float* more) const {
    const auto add = [&](T& to, float value) { store(to, widen(to) + weight * value); };
    const auto quad = [&](int64_t row, int64_t col) {
      const int64_t at = row * matrix.stride + col;
      Quad<T> values = read(lanes, reinterpret_cast<const Quad<T>*>(data + at));
      if (more == nullptr) return values;
      const Quad<float> added = read(lanes, reinterpret_cast<const Quad<float>*>(more + at));
      add(values.a, added.a);
      add(values.b, added.b);
      add(values.c, added.c);
      add(values.d, added.d);
      write(lanes, reinterpret_cast<Quad<T>*>(data + at), values);
      return values;
    };
    const auto one = [&](int64_t row, int64_t col) {
      const int64_t at = row * matrix.stride + col;
      T value = read(lanes, input(data + at));
      if (more == nullptr) return value;
      add(value, read(lanes, more + at));
      write(lanes, data + at, value);
      return value;
    };
    Patches{matrix}.mirror(block, lanes, data, is_aligned(more), quad, one);
  }
};

/// Where a row starts in a packed triangle, as packed_elements() counts.
CANZONA_HD int64_t packed_row(int64_t row) { return (32 * (row / 8) + 8 * (row % 8)) * (row / 8 + 1); }

/// Between a square's lower triangle and a packed copy of it. The rows of each band of 8 are equally long
/// there, so that all are aligned; what that adds above the diagonal means nothing.
struct MoveTriangle {
  View square;
  Pointer packed;
  bool packs = true;

  int64_t blocks() const { return (square.rows + 7) / 8; }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t band, const Lanes& lanes) const {
    const int64_t end = 8 * band + 8 < square.rows ? 8 * band + 8 : square.rows;
    for (int64_t row = 8 * band; row < end; ++row) {
      const Pointer here = square.row(0, row);
      const Pointer there = packed + packed_row(row);
      visit_both(packs ? here : there, packs ? there : here, [&](auto* in, auto* out) {
        each(lanes, end, [](auto x, auto& y) { store(y, widen(x)); }, input(in), out);
      });
    }
  }
};

/// Fills both triangles of a square from a packed one, in one pass.
struct SpreadTriangle {
  View square;
  Pointer packed;

  int64_t blocks() const { return Patches{square}.blocks(); }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    visit_both(packed, square.data, [&](auto* from, auto* data) { run(block, lanes, input(from), data); });
  }

 private:
  template <class Lanes, class From, class T>
  CANZONA_HD void run(int64_t block, const Lanes& lanes, const From* from, T* data) const {
    const auto converted = [](From value) {
      T result;
      store(result, widen(value));
      return result;
    };
    const auto quad = [&](int64_t row, int64_t col) {
      const Quad<From> in = read(lanes, reinterpret_cast<const Quad<From>*>(from + packed_row(row) + col));
      const Quad<T> values{converted(in.a), converted(in.b), converted(in.c), converted(in.d)};
      write(lanes, reinterpret_cast<Quad<T>*>(data + row * square.stride + col), values);
      return values;
    };
    const auto one = [&](int64_t row, int64_t col) {
      const T value = converted(read(lanes, from + packed_row(row) + col));
      write(lanes, data + row * square.stride + col, value);
      return value;
    };
    Patches{square}.mirror(block, lanes, data, is_aligned(from), quad, one);
  }
};

/// For products in tiles. Tile (i, j) of A B^T, with j <= i, takes band i of A's rows and band j of B's. This
/// lists the addresses of all three, for each tile of each of a few batches, whatever part they will play.
struct ListTiles {
  enum Part { kLeft, kRight, kResult, kParts };
  static constexpr int kMostViews = 6;
  View views[kMostViews];
  int count;
  int64_t side;    // of a tile
  int64_t across;  // tiles
  void** lists;

  CANZONA_HD int64_t in_triangle() const { return across * (across + 1) / 2; }
  CANZONA_HD int64_t length() const { return views[0].batch * in_triangle(); }
  CANZONA_HD void** list(int view, int part) const { return lists + (view * kParts + part) * length(); }

  int64_t blocks() const { return blocks_of_lanes(count * length()); }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    each_index(lanes, block, count * length(), [&](int64_t index) {
      const auto view = static_cast<int>(index / length());
      const int64_t at = index % length();
      int64_t i = 0;
      int64_t j = at % in_triangle();
      while (j > i) j -= ++i;
      const View& m = views[view];
      const Pointer first = m.row(at / in_triangle(), 0);
      const int64_t band = side * (m.transposed ? 1 : m.stride);
      write(lanes, list(view, kLeft) + at, (first + i * band).address);
      write(lanes, list(view, kRight) + at, (first + j * band).address);
      write(lanes, list(view, kResult) + at, (first + (i * band + j * side)).address);
    });
  }
};

}  // namespace canzona
