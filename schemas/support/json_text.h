#pragma once

#include <string>

namespace canzona {

/// transformers writes a number that is not finite as {"__float__": "Infinity"}.
constexpr const char* kNonFiniteKey = "__float__";

struct StrictJson {
  std::string text;
  size_t members = 0;  // of all objects together, which reveals a repeated key
};

/// Turns JSON as people save it into strict UTF-8 JSON with the same line numbers. It decodes UTF-16 and
/// UTF-32, blanks out comments and trailing commas, and reads Infinity and NaN as objects with that key.
StrictJson to_strict_json(std::string bytes);

}  // namespace canzona
