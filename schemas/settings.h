#pragma once

#include <map>
#include <string>
#include <string_view>
#include <variant>
#include <vector>

#include "schemas/support/json.h"

namespace canzona {

/// An optimizer's settings by name. True and false are 1 and 0.
using Setting = std::variant<double, std::string>;
using Settings = std::map<std::string, Setting, std::less<>>;

/// One setting that an optimizer takes.
struct SettingRule {
  std::string_view name;
  Setting initial;
  double min = 0;
  double max = 0;
  bool whole = false;
  bool fixed = false;  // it shapes the state or the scratch memory, so it cannot change during a run
  std::vector<std::string_view> choices;  // for a word; empty: any text
};

/// The settings of "muon", "shampoo", "soap" or "adamw", with the reference implementations' defaults.
/// Any other optimizer takes those that the engine itself applies: lr and weight_decay.
const std::vector<SettingRule>& setting_rules(std::string_view optimizer);

const SettingRule& find_rule(std::string_view optimizer, std::string_view name);
/// `value` in canonical form, or an error that says what the rule allows.
Setting checked(const SettingRule& rule, const Setting& value);
/// Every setting of the optimizer: the given ones, checked, and the defaults for the rest.
Settings complete_settings(std::string_view optimizer, const Settings& given);

double number_of(const Settings& settings, std::string_view name);
const std::string& word_of(const Settings& settings, std::string_view name);

/// Reads "name=value" words from a command line.
Settings parse_settings(const std::vector<std::string>& assignments);
Settings read_settings(const JsonNode& node);
Json settings_to_json(const Settings& settings);

}  // namespace canzona
