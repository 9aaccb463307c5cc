#pragma once

#include <string>

namespace canzona {

struct StrictJson {
  std::string text;
  size_t members = 0;  // of all objects together, which reveals a repeated key
};

/// Turns JSON as people save it into strict UTF-8 JSON with the same line numbers. It decodes UTF-16 and
/// UTF-32, blanks out comments and trailing commas, and reads Infinity and NaN as the strings that spell
/// them.
StrictJson to_strict_json(std::string bytes);

}  // namespace canzona
