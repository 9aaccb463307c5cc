#pragma once

#include "runtime/engine/layout.h"

namespace canzona {

/// A rectangle of one fp32 array of state, at a place that does not depend on the topology.
struct StateEntry {
  int tensor = 0;
  std::string field;
  std::int64_t total_rows = 0;
  std::int64_t total_cols = 0;
  std::int64_t row = 0;
  std::int64_t col = 0;
  std::int64_t rows = 0;
  std::int64_t cols = 0;
  float* data = nullptr;
  std::int64_t stride = 0;
  std::int64_t model_rows = 0;  // rows from here on are vocabulary padding, which other topologies may lack
  bool duplicate = false;       // a lower TP rank has the same
  Bf16* parameters = nullptr;  // of master weights: their rounded copy, with the same stride, if there is one
};

inline Region rectangle(int64_t row, int64_t col, int64_t rows, int64_t cols) {
  return {{{row, row + rows}}, {{col, col + cols}}};
}

/// Adds `entry`, a rectangle of an array with a value for each of the matrix's elements, whose field has no
/// part's name yet. That of a tile or a TP shard is listed where it lies in the matrix that they were cut
/// from.
void list_by_element(const RankLayout& layout, const LocalMatrix& matrix, StateEntry entry,
                     std::vector<StateEntry>& entries);

}  // namespace canzona
