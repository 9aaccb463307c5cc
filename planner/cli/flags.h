#pragma once

// Flags with our own parsing of values, for every executable: any letter case, and sizes with units.

#include <CLI/CLI.hpp>
#include <charconv>
#include <cmath>
#include <functional>

#include "schemas/support/error.h"
#include "schemas/support/text.h"

namespace canzona {

/// An unset variable in a script must not quietly turn a flag off.
inline void reject_empty_values(const std::vector<std::string>& arguments) {
  for (size_t i = 0; i < arguments.size(); ++i) {
    if (arguments[i].empty())
      reject("the argument after \"{}\" is empty", i > 0 ? printable(arguments[i - 1]) : "");
    if (arguments[i].starts_with("--") && arguments[i].find('=') + 1 == arguments[i].size())
      reject("{} has no value", printable(arguments[i]));
  }
}

/// After a failed parse: a misspelt flag is the likely cause of whatever else went wrong.
inline void reject_unknown_flags(const CLI::App& app) {
  std::vector<std::string> names;
  for (const CLI::Option* option : app.get_options()) {
    for (const std::string& name : option->get_lnames()) names.push_back("--" + name);
  }
  for (const std::string& word : app.remaining()) {
    if (!word.starts_with('-') || word.size() <= 2 || std::isdigit(static_cast<unsigned char>(word[1])) != 0)
      continue;
    const std::string flag = word.substr(0, word.find('='));
    const std::string advice = suggest(flag, std::vector<std::string_view>(names.begin(), names.end()));
    reject("there is no flag {}; {}", printable(flag), advice.ends_with('?') ? advice : "see --help");
  }
}

inline CLI::Option* add_flag_with(CLI::App* app, const std::string& name, const std::string& type,
                                  const std::string& help,
                                  const std::function<void(const std::string&)>& parse) {
  const std::function<void(const std::string&)> named = [=](const std::string& text) {
    within(name, [&] { parse(text); });
  };
  return app->add_option_function(name, named, help)->type_name(type);
}

template <class Integer>
CLI::Option* add_count(CLI::App* app, const std::string& name, Integer& target, int64_t min, int64_t max,
                       const std::string& help, const std::string& type = "N") {
  return add_flag_with(app, name, type, help, [&target, min, max](const std::string& text) {
    const int64_t value = parse_quantity(text);
    if (value < min || value > max) reject("{} is out of range; it must be from {} to {}", value, min, max);
    target = static_cast<Integer>(value);
  });
}

template <class Target>
CLI::Option* add_real(CLI::App* app, const std::string& name, Target& target, double min,
                      const std::string& help) {
  return add_flag_with(app, name, "X", help, [&target, min](const std::string& text) {
    double value = 0;
    const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), value);
    if (error != std::errc() || end != text.data() + text.size() || !std::isfinite(value) || value < min) {
      reject("\"{}\" is not a number of at least {}", printable(text), min);
    }
    target = value;
  });
}

template <class Enum, class Target>
CLI::Option* add_choice(CLI::App* app, const std::string& name, Target& target, const std::string& help) {
  std::string type;
  for (const std::string_view choice : names_of(Enum{}))
    type += (type.empty() ? "" : "|") + std::string(choice);
  return add_flag_with(app, name, type, help,
                       [&target](const std::string& text) { target = parse_enum<Enum>(text); });
}

/// A flag that may be given several times, with one value each.
inline CLI::Option* add_list(CLI::App* app, const std::string& name, std::vector<std::string>& target,
                             const std::string& type, const std::string& help) {
  return add_flag_with(app, name, type, help, [](const std::string&) {})
      ->each([&target](const std::string& text) { target.push_back(text); })
      ->multi_option_policy(CLI::MultiOptionPolicy::TakeAll);
}

}  // namespace canzona
