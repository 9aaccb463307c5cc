#include "schemas/support/json.h"

#include <algorithm>
#include <charconv>
#include <cmath>
#include <nlohmann/json.hpp>
#include <set>

#include "schemas/support/files.h"
#include "schemas/support/json_text.h"

namespace canzona {
namespace {

size_t count_members(const Json& value) {
  if (!value.is_structured()) return 0;
  size_t members = value.is_object() ? value.size() : 0;
  for (const Json& child : value) members += count_members(child);
  return members;
}

void reject_repeated_key(const std::string& text) {
  std::vector<std::set<std::string>> open;
  std::ignore = Json::parse(text, [&](int, Json::parse_event_t event, Json& value) {
    if (event == Json::parse_event_t::object_start) open.emplace_back();
    if (event == Json::parse_event_t::object_end) open.pop_back();
    if (event == Json::parse_event_t::key && !open.back().insert(value.get<std::string>()).second) {
      reject("the key {} appears twice in one object; keep one", value.dump());
    }
    return event != Json::parse_event_t::object_end;  // finished objects are not needed
  });
}

Json parse(std::string bytes) {
  const StrictJson strict = to_strict_json(std::move(bytes));
  try {
    Json root = Json::parse(strict.text);
    if (count_members(root) != strict.members) reject_repeated_key(strict.text);
    return root;
  } catch (const Json::exception& error) {
    const std::string_view what = error.what();
    const std::string reason = printable(what.substr(what.find("] ") + 2, 200));
    if (what.find("unexpected end of input") != std::string_view::npos) {
      reject("truncated: the JSON ends early ({})", reason);
    }
    if (what.find("missing closing quote") != std::string_view::npos)
      reject("truncated: a string never ends ({})", reason);
    if (what.find("UTF-8") != std::string_view::npos) reject("not UTF-8; save it as UTF-8 ({})", reason);
    reject("not valid JSON: {}", reason);
  }
}

/// Paths are found by search, on failure only, so that reading a large file builds no strings.
std::optional<std::string> path_to(const Json& from, const Json* target) {
  if (&from == target) return "";
  if (!from.is_structured()) return std::nullopt;
  size_t index = 0;
  for (auto child = from.begin(); child != from.end(); ++child, ++index) {
    const auto rest = path_to(*child, target);
    if (!rest) continue;
    if (from.is_object()) return "." + printable(child.key()) + *rest;
    const bool named = child->is_object() && child->contains("name") && child->at("name").is_string();
    if (!named) return fmt::format("[{}]{}", index, *rest);
    return fmt::format("[{}] {}{}", index, child->at("name").dump(),
                       rest->empty() ? "" : ": " + rest->substr(1));
  }
  return std::nullopt;
}

bool holds_records(const Json& value) {
  if (value.is_array() && !value.empty() && value.front().is_object()) return true;
  return value.is_structured() && std::any_of(value.begin(), value.end(), holds_records);
}

/// Nearly all strings need no escapes, and the library's writer is slow to start.
void append_string(std::string& out, const std::string& text) {
  if (std::ranges::all_of(text, [](char c) { return c >= ' ' && c <= '~' && c != '"' && c != '\\'; })) {
    out.append(1, '"').append(text).append(1, '"');
  } else {
    out += Json(text).dump(-1, ' ', false, Json::error_handler_t::replace);
  }
}

void append(std::string& out, const Json& value, int depth) {
  if (value.is_string()) return append_string(out, value.get_ref<const std::string&>());
  if (!value.is_structured()) {
    out += value.is_number_integer() ? std::to_string(value.get<int64_t>()) : value.dump();
    return;
  }
  const bool tall = depth == 0 || holds_records(value);
  bool first = true;
  const auto separate = [&] {
    if (!std::exchange(first, false)) out += tall ? "," : ", ";
    if (tall) out.append(1, '\n').append(depth + 1, ' ');
  };
  out += value.is_object() ? '{' : '[';
  if (value.is_array()) {
    for (const Json& item : value) {
      separate();
      append(out, item, depth + 1);
    }
  } else {
    constexpr Names<7> kFirst{"format", "version", "hash", "name", "shape", "rows", "cols"};
    std::vector<std::pair<size_t, Json::const_iterator>> members;
    for (auto member = value.begin(); member != value.end(); ++member) {
      const size_t rank = std::ranges::find(kFirst, member.key()) - kFirst.begin();
      members.emplace_back(rank + (holds_records(*member) ? 1 : 0), member);
    }
    std::ranges::stable_sort(members, {}, [](const auto& member) { return member.first; });
    for (const auto& [rank, member] : members) {
      separate();
      append_string(out, member.key());
      out += ": ";
      append(out, *member, depth + 1);
    }
  }
  if (tall) out.append(1, '\n').append(depth, ' ');
  out += value.is_object() ? '}' : ']';
}

}  // namespace

JsonDocument::JsonDocument(std::string bytes, std::string source) : source_(std::move(source)) {
  root_ = std::make_unique<Json>(within(source_, [&] { return parse(std::move(bytes)); }));
}
JsonDocument JsonDocument::load(const std::string& path) { return {read_file(path), path}; }
JsonDocument::~JsonDocument() = default;

bool JsonNode::is_object() const { return value_->is_object(); }
bool JsonNode::is_array() const { return value_->is_array(); }
bool JsonNode::is_string() const { return value_->is_string(); }
bool JsonNode::is_boolean() const { return value_->is_boolean(); }

void JsonNode::refuse(const std::string& why) const {
  std::string path = path_to(document_->root().raw(), value_).value_or("");
  if (path.starts_with('.')) path.erase(0, 1);
  reject("{}: {}{}", document_->source(), path.empty() ? "" : path + ": ", why);
}

void JsonNode::expected(std::string_view what) const {
  const Json& value = has(kNonFiniteKey) ? value_->at(kNonFiniteKey) : *value_;
  std::string found =
      value.is_structured() ? fmt::format("an {}", value.type_name()) : value.dump(-1, ' ', true);
  if (found.size() > 60) found = found.substr(0, 60) + "...";
  refuse(fmt::format("expected {}, found {}", what, found));
}

bool JsonNode::has(std::string_view key) const { return is_object() && value_->contains(key); }

std::optional<JsonNode> JsonNode::find(std::string_view key) const {
  if (!is_object()) expected("an object");
  const auto found = value_->find(key);
  if (found == value_->end() || found->is_null()) return std::nullopt;
  return JsonNode(*document_, *found);
}

JsonNode JsonNode::operator[](std::string_view key) const {
  const auto found = find(key);
  if (!found) refuse(fmt::format("the key \"{}\" is missing", key));
  return *found;
}

std::vector<JsonNode> JsonNode::items() const {
  if (!is_array()) expected("a list");
  std::vector<JsonNode> nodes;
  nodes.reserve(value_->size());
  for (const Json& item : *value_) nodes.emplace_back(*document_, item);
  return nodes;
}

std::vector<std::pair<std::string, JsonNode>> JsonNode::members() const {
  if (!is_object()) expected("an object");
  std::vector<std::pair<std::string, JsonNode>> nodes;
  for (auto member = value_->begin(); member != value_->end(); ++member) {
    nodes.emplace_back(member.key(), JsonNode(*document_, *member));
  }
  return nodes;
}

void JsonNode::allow_keys(std::initializer_list<std::string_view> keys) const {
  if (!is_object()) expected("an object");
  for (auto member = value_->begin(); member != value_->end(); ++member) {
    if (std::ranges::find(keys, member.key()) != keys.end()) continue;
    refuse(fmt::format("unknown key \"{}\"; {}", printable(member.key()),
                       suggest(member.key(), {keys.begin(), keys.size()})));
  }
}

int64_t JsonNode::integer(int64_t min, int64_t max) const {
  std::optional<int64_t> whole;
  if (value_->is_number_integer()) {
    if (!value_->is_number_unsigned() || value_->get<uint64_t>() <= INT64_MAX) whole = value_->get<int64_t>();
  } else if (value_->is_number_float()) {
    const double real = value_->get<double>();
    if (real == std::floor(real) && std::abs(real) <= static_cast<double>(kMaxCost))
      whole = static_cast<int64_t>(real);
  } else if (is_string()) {
    const std::string& text = string();
    int64_t parsed = 0;
    const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), parsed);
    if (error == std::errc() && end == text.data() + text.size()) whole = parsed;
  }
  if (!whole || *whole < min || *whole > max) expected(fmt::format("a whole number from {} to {}", min, max));
  return *whole;
}

std::vector<int64_t> JsonNode::integers(int64_t min, int64_t max) const {
  std::vector<int64_t> values;
  for (const JsonNode& item : items()) values.push_back(item.integer(min, max));
  return values;
}

double JsonNode::number() const {
  if (!value_->is_number()) expected("a finite number");
  return value_->get<double>();
}

bool JsonNode::boolean() const {
  if (!is_boolean()) expected("true or false");
  return value_->get<bool>();
}

const std::string& JsonNode::string() const {
  if (!is_string()) expected("a string");
  return value_->get_ref<const std::string&>();
}

std::vector<std::string> JsonNode::strings() const {
  std::vector<std::string> values;
  for (const JsonNode& item : items()) values.push_back(item.string());
  return values;
}

std::string format_json(const Json& value) {
  std::string out;
  append(out, value, 0);
  return out + '\n';
}

}  // namespace canzona
