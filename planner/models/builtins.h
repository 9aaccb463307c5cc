#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace canzona {

std::vector<std::string_view> builtin_names();

/// In lower case, and as builtin_names() has it if it is another usual name of one of them.
std::string builtin_spelling(std::string_view given);

/// The text of a config.json for one of builtin_names().
std::optional<std::string> builtin_config(std::string_view name);

}  // namespace canzona
