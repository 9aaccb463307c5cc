#include "planner/cli/stage_layout.h"

#include <algorithm>

#include "schemas/support/error.h"
#include "schemas/support/numbers.h"
#include "schemas/support/text.h"

namespace canzona {
namespace {

/// Writes out each `x*N` and `(...)*N`. Brackets do not nest.
std::string expanded(std::string text) {
  std::erase_if(text, [](char c) { return c == ',' || c == ' '; });
  std::string result;
  for (size_t at = 0; at < text.size();) {
    const size_t close = text[at] == '(' ? text.find(')', at) : at;
    if (close == std::string::npos) reject("a bracket is not closed");
    const std::string unit = close > at ? text.substr(at + 1, close - at - 1) : text.substr(at, 1);
    at = close + 1;
    int64_t times = 1;
    if (at < text.size() && text[at] == '*') {
      const size_t end = std::min(text.find_first_not_of("0123456789", ++at), text.size());
      if (end == at) reject("a * needs a number after it");
      times = std::min<int64_t>(parse_quantity(text.substr(at, end - at)), kMaxTensors + 1);
      at = end;
    }
    if (std::ssize(result) + times * std::ssize(unit) > kMaxTensors) reject("the layout is too long");
    while (times-- > 0) result += unit;
  }
  if (const size_t bad = result.find_first_not_of("Etm|L"); bad != std::string::npos)
    reject("a layout has E, t, m, L and |, but no \"{}\"", printable(result.substr(bad, 1)));
  return result;
}

}  // namespace

bool is_stage_layout(const std::string& text) {
  return text.find('|') != std::string::npos || text.starts_with('E') || text.starts_with('t');
}

StageLayout parse_stage_layout(const std::string& text) {
  const std::vector<std::string> stages = split_text(expanded(text), '|');
  StageLayout layout;
  for (int number = 0; number < count_of(stages); ++number) {
    const auto count = [&](char letter) { return std::ranges::count(stages[number], letter); };
    const bool last = number + 1 == count_of(stages);
    if (count('E') > 0 && number > 0) reject("E must be on the first stage");
    if (count('L') > 0 && !last) reject("L must be on the last stage");
    if (count('m') > 0 && layout.prediction_stage >= 0) reject("every m must be on one stage");
    if (count('m') > 0 && !last) layout.prediction_stage = number;
    layout.layers.push_back(count('t'));
  }
  return layout;
}

}  // namespace canzona
