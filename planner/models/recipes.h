#pragma once

// Published ways to train with Muon, by name.

#include <span>

#include "schemas/plan.h"

namespace canzona {

struct Recipe {
  std::string_view name;
  std::string_view split;
  std::vector<std::string> settings;     // Muon's, as --set takes them
  std::vector<std::string> elementwise;  // as --elementwise takes them, but one may match nothing
};

std::span<const Recipe> recipes();

/// In any letter case. An unknown name is rejected.
const Recipe& find_recipe(std::string_view name);

/// Its name, settings, split and patterns.
std::string recipe_json(const Recipe& recipe);

}  // namespace canzona
