#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace canzona {

/// Whether the text is meant as one of Megatron's pipeline layouts, and not as a list of numbers.
bool is_stage_layout(const std::string& text);

struct StageLayout {
  std::vector<int64_t> layers;  // in each virtual stage
  int prediction_stage = -1;    // that of the multi-token prediction layers, unless it is the last
};
/// Reads a layout such as "Et*3|(tt|)*29,m|L".
StageLayout parse_stage_layout(const std::string& text);

}  // namespace canzona
