#pragma once

#include <cstdint>
#include <string>

#include "runtime/device/scalar.h"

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

}  // namespace canzona
