#include "schemas/settings.h"

#include <charconv>
#include <cmath>
#include <nlohmann/json.hpp>

namespace canzona {
namespace {

constexpr double kLarge = 1e15;
constexpr double kBelowOne = 1 - 1e-7;

SettingRule real(std::string_view name, double initial, double max = kLarge) {
  return {name, initial, 0, max};
}
SettingRule count(std::string_view name, double initial, double min, double max = kLarge) {
  return {name, initial, min, max, true};
}
SettingRule flag(std::string_view name, bool initial) { return count(name, initial ? 1 : 0, 0, 1); }
SettingRule fixed(SettingRule rule) {
  rule.fixed = true;
  return rule;
}
/// The first choice is the default.
SettingRule word(std::string_view name, std::vector<std::string_view> choices) {
  return {name, std::string(choices.at(0)), 0, 0, false, true, std::move(choices)};
}

}  // namespace

const std::vector<SettingRule>& setting_rules(std::string_view optimizer) {
  static const std::map<std::string_view, std::vector<SettingRule>> kRules{
      {"muon",
       {real("lr", 1e-3),
        real("weight_decay", 0.1),
        real("momentum", 0.95, kBelowOne),
        flag("nesterov", true),
        count("ns_steps", 5, 1, 99),
        word("scale", {"original", "match_rms_adamw", "spectral", "unit_rms_norm", "none"}),
        {.name = "coefficients", .initial = std::string("simple"), .fixed = true},
        word("precision", {"auto", "fp32", "tf32", "bf16", "fp16"}),
        word("iteration", {"auto", "standard", "symmetric", "gram"}),
        real("extra_scale", 1),
        word("weight_decay_mode", {"plain", "cautious", "hyperball"}),
        fixed(flag("normalize_rows", false)),
        fixed(flag("normalize_elements", false)),
        word("normalize_axis", {"rows", "longer"}),
        real("normalize_beta2", 0.95, kBelowOne),
        real("normalize_eps", 1e-8)}},
      {"shampoo",
       {real("lr", 1e-2),
        real("weight_decay", 0),
        real("beta1", 0.9, kBelowOne),
        real("beta2", 1, 1),
        real("eps", 1e-12),
        count("precondition_frequency", 1, 1),
        count("start_preconditioning_step", -1, -1),
        flag("bias_correction", true),
        fixed(count("max_preconditioner_dim", 1024, 0)),
        word("grafting", {"none", "sgd", "adagrad", "rmsprop", "adam"}),
        {"grafting_beta2", -1.0, -1, kBelowOne},
        real("grafting_eps", 1e-10),
        word("root", {"eigh", "newton"}),
        word("precision", {"fp32", "tf32"})}},
      {"soap",
       {real("lr", 3e-3),
        real("weight_decay", 0.01),
        real("beta1", 0.95, kBelowOne),
        real("beta2", 0.95, kBelowOne),
        {"shampoo_beta", -1.0, -1, kBelowOne},
        real("eps", 1e-8),
        count("precondition_frequency", 10, 1),
        flag("bias_correction", true),
        fixed(count("max_preconditioner_dim", 10000, 0)),
        word("variant", {"plain", "kl"}),
        word("precision", {"fp32", "tf32"})}},
      {"adamw",
       {real("lr", 1e-3), real("weight_decay", 0.01), real("beta1", 0.9, kBelowOne),
        real("beta2", 0.999, kBelowOne), real("eps", 1e-8), word("rule", {"adamw", "lion"})}},
  };
  static const std::vector<SettingRule> kOther{real("lr", 1e-3), real("weight_decay", 0)};
  const auto found = kRules.find(optimizer);
  return found == kRules.end() ? kOther : found->second;
}

const SettingRule& find_rule(std::string_view optimizer, std::string_view name) {
  const std::vector<SettingRule>& rules = setting_rules(optimizer);
  for (const SettingRule& rule : rules) {
    if (rule.name == name) return rule;
  }
  std::vector<std::string_view> names;
  names.reserve(rules.size());
  for (const SettingRule& rule : rules) names.push_back(rule.name);
  reject("{} has no setting \"{}\"; {}", optimizer, printable(name), suggest(name, names));
}

Setting checked(const SettingRule& rule, const Setting& value) {
  if (value.index() != rule.initial.index()) {
    reject("{} must be a {}", rule.name, std::holds_alternative<double>(rule.initial) ? "number" : "word");
  }
  if (const auto* text = std::get_if<std::string>(&value)) {
    if (rule.choices.empty()) return lower(*text);
    return within(std::string(rule.name),
                  [&] { return std::string(rule.choices[parse_choice(*text, rule.choices)]); });
  }
  const double number = std::get<double>(value);
  if (!(number >= rule.min && number <= rule.max) || (rule.whole && number != std::floor(number))) {
    reject("{} is {}; it must be a {}number from {} to {}", rule.name, number, rule.whole ? "whole " : "",
           rule.min, rule.max);
  }
  return number;
}

Settings complete_settings(std::string_view optimizer, const Settings& given) {
  Settings settings;
  for (const SettingRule& rule : setting_rules(optimizer)) settings.emplace(rule.name, rule.initial);
  for (const auto& [name, value] : given) settings[name] = checked(find_rule(optimizer, name), value);
  if (optimizer == "muon" &&
      number_of(settings, "normalize_rows") * number_of(settings, "normalize_elements") != 0)
    reject("normalize_rows (NorMuon) and normalize_elements (AdaMuon) exclude each other");
  return settings;
}

double number_of(const Settings& settings, std::string_view name) {
  const auto found = settings.find(name);
  if (found == settings.end()) reject("there is no setting \"{}\"", name);
  return std::get<double>(found->second);
}

const std::string& word_of(const Settings& settings, std::string_view name) {
  const auto found = settings.find(name);
  if (found == settings.end()) reject("there is no setting \"{}\"", name);
  return std::get<std::string>(found->second);
}

Settings parse_settings(const std::vector<std::string>& assignments) {
  Settings settings;
  for (const std::string& assignment : assignments) {
    const std::vector<std::string> sides = split_text(lower(assignment), '=');
    if (sides.size() != 2) reject("\"{}\" is not of the form NAME=VALUE", printable(assignment));
    const std::string& text = sides[1];
    double number = text == "true" ? 1 : 0;
    const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), number);
    const bool numeric =
        (error == std::errc() && end == text.data() + text.size()) || text == "true" || text == "false";
    settings[sides[0]] = numeric ? Setting(number) : Setting(text);
  }
  return settings;
}

Settings read_settings(const JsonNode& node) {
  Settings settings;
  for (const auto& [name, value] : node.members()) {
    if (value.is_string()) {
      settings[name] = value.string();
    } else {
      settings[name] = value.is_boolean() ? static_cast<double>(value.boolean()) : value.number();
    }
  }
  return settings;
}

Json settings_to_json(const Settings& settings) {
  Json json = Json::object();
  for (const auto& [name, value] : settings) {
    if (const auto* number = std::get_if<double>(&value)) {
      json[name] = *number == std::floor(*number) ? Json(static_cast<int64_t>(*number)) : Json(*number);
    } else {
      json[name] = std::get<std::string>(value);
    }
  }
  return json;
}

}  // namespace canzona
