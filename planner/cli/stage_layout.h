#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace canzona {

/// Whether the text is meant as one of Megatron's pipeline layouts, and not as a list of numbers.
bool is_stage_layout(const std::string& text);

/// The layers in each virtual stage of a layout such as "Et*3|(tt|)*29,m|L".
std::vector<int64_t> parse_stage_layout(const std::string& text);

/// The stage with the multi-token prediction layers, or -1.
int prediction_stage(const std::string& text);

}  // namespace canzona
