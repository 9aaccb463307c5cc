#pragma once

#include "schemas/manifest.h"

namespace canzona {

/// What gets AdamW.
struct Elementwise {
  explicit Elementwise(const Manifest& manifest);

  std::vector<std::string> labels;  // NAME, or NAME[part]
  int64_t parameters = 0;
  /// A line for the vectors, and one for each kind of the others, such as "36 x
  /// layers.*.q_proj.weight[gate]".
  std::vector<std::string> kinds;
};

}  // namespace canzona
