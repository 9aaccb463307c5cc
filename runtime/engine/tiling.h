#pragma once

#include <algorithm>
#include <vector>

#include "runtime/device/step_kernels.h"

namespace canzona {

/// Appends tiles, of a block each, that cover a rectangle row by row. Its two ends are addresses, or elements
/// of a tensor. `labels` are the tile's last fields, from `tensor` on.
template <class Tile, class From, class To, class... Labels>
void add_tiles(std::vector<Tile>& tiles, From from, int64_t from_stride, To to, int64_t to_stride,
               int64_t rows, int64_t cols, Labels... labels) {
  if (from_stride == cols && to_stride == cols) {
    cols *= rows;
    rows = 1;
  }
  const int64_t height = std::max<int64_t>(1, kBlockElements / std::max<int64_t>(1, cols));
  for (int64_t row = 0; row < rows; row += height) {
    for (int64_t col = 0; col < cols; col += kBlockElements) {
      tiles.push_back({from + (row * from_stride + col), to + (row * to_stride + col), from_stride, to_stride,
                       static_cast<int>(std::min(height, rows - row)),
                       static_cast<int>(std::min(kBlockElements, cols - col)), labels...});
    }
  }
}

}  // namespace canzona
