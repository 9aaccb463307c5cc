#pragma once

#include <initializer_list>
#include <memory>
#include <nlohmann/json_fwd.hpp>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "schemas/support/error.h"
#include "schemas/support/text.h"

namespace canzona {

using Json = nlohmann::json;
class JsonDocument;

/// A value in a JsonDocument, which must outlive it. Every error names the file and the path to the value.
class JsonNode {
 public:
  JsonNode(const JsonDocument& document, const Json& value) : document_(&document), value_(&value) {}

  bool is_object() const;
  bool is_array() const;
  bool is_string() const;
  bool is_boolean() const;
  const Json& raw() const { return *value_; }

  /// Whether the key is there, even with a null value.
  bool has(std::string_view key) const;
  /// Nothing if the key is absent or null.
  std::optional<JsonNode> find(std::string_view key) const;
  JsonNode operator[](std::string_view key) const;
  std::vector<JsonNode> items() const;
  std::vector<std::pair<std::string, JsonNode>> members() const;
  /// Rejects any other key, and suggests the nearest of these.
  void allow_keys(std::initializer_list<std::string_view> keys) const;

  /// Also accepts 4096.0 and "4096".
  int64_t integer(int64_t min, int64_t max) const;
  int small_integer(int min, int max) const { return static_cast<int>(integer(min, max)); }
  std::vector<int64_t> integers(int64_t min, int64_t max) const;
  double number() const;
  bool boolean() const;
  const std::string& string() const;
  std::vector<std::string> strings() const;

  template <class Enum>
  Enum choice() const {
    const std::string& word = string();
    try {
      return parse_enum<Enum>(word);
    } catch (const Error& error) {
      refuse(error.what());
    }
  }

  [[noreturn]] void refuse(const std::string& why) const;

 private:
  [[noreturn]] void expected(std::string_view what) const;
  const JsonDocument* document_;
  const Json* value_;
};

/// The one way in for JSON text: see to_strict_json for what it tolerates. A repeated key is an error.
class JsonDocument {
 public:
  /// `source` names the text in errors.
  JsonDocument(std::string bytes, std::string source);
  static JsonDocument load(const std::string& path);
  ~JsonDocument();

  JsonNode root() const { return {*this, *root_}; }
  const std::string& source() const { return source_; }

 private:
  std::string source_;
  std::unique_ptr<Json> root_;
};

/// Text that diffs well: lists of records get a line per record, and identifying keys come first.
std::string format_json(const Json& value);

}  // namespace canzona
