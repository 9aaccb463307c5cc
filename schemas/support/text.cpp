#include "schemas/support/text.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>
#include <charconv>
#include <cmath>
#include <numeric>

#include "schemas/support/error.h"

namespace canzona {
namespace {

std::string_view trim(std::string_view text) {
  const size_t first = text.find_first_not_of(" \t\r\n");
  if (first == std::string_view::npos) return {};
  return text.substr(first, text.find_last_not_of(" \t\r\n") - first + 1);
}

size_t edit_distance(std::string_view a, std::string_view b) {
  std::vector<size_t> row(b.size() + 1);
  std::iota(row.begin(), row.end(), 0);
  for (const char letter : a) {
    size_t diagonal = row[0]++;
    for (size_t j = 1; j < row.size(); ++j) {
      const size_t replaced = diagonal + (letter == b[j - 1] ? 0 : 1);
      diagonal = row[j];
      row[j] = std::min({replaced, row[j] + 1, row[j - 1] + 1});
    }
  }
  return row.back();
}

std::string three_digits(double value) {
  return fmt::format("{:.{}f}", value, value < 9.995 ? 2 : (value < 99.95 ? 1 : 0));
}

}  // namespace

std::string lower(std::string_view text) {
  std::string result(text);
  for (char& c : result) {
    if (c >= 'A' && c <= 'Z') c = static_cast<char>(c - 'A' + 'a');
  }
  return result;
}

std::vector<std::string> split_text(std::string_view text, char separator) {
  std::vector<std::string> fields;
  for (size_t begin = 0; begin <= text.size();) {
    const size_t end = std::min(text.find(separator, begin), text.size());
    fields.emplace_back(trim(text.substr(begin, end - begin)));
    begin = end + 1;
  }
  return fields;
}

std::string printable(std::string_view text) {
  std::string result;
  for (const char c : text) {
    const auto byte = static_cast<unsigned char>(c);
    if (byte < 0x20 || byte == 0x7f) {
      result += fmt::format("\\x{:02x}", byte);
    } else {
      result += c;
    }
  }
  return result;
}

std::string suggest(std::string_view word, std::span<const std::string_view> choices) {
  const std::string wanted = lower(word.substr(0, 100));
  std::string_view nearest;
  size_t least = std::max<size_t>(2, wanted.size() / 3) + 1;
  for (const std::string_view choice : choices) {
    const size_t distance = edit_distance(wanted, lower(choice));
    if (distance >= least) continue;
    least = distance;
    nearest = choice;
  }
  if (!nearest.empty()) return fmt::format("did you mean \"{}\"?", nearest);
  return fmt::format("choose from {}", fmt::join(choices, ", "));
}

int parse_choice(std::string_view word, std::span<const std::string_view> choices) {
  const auto found = std::ranges::find(choices, lower(trim(word)));
  if (found == choices.end()) reject("\"{}\" is not known; {}", printable(word), suggest(word, choices));
  return static_cast<int>(found - choices.begin());
}

int64_t parse_quantity(std::string_view text) {
  const std::string word = lower(trim(text));
  const char* const end = word.data() + word.size();
  int64_t whole = 0;
  const auto exact = std::from_chars(word.data(), end, whole);
  if (exact.ec == std::errc() && exact.ptr == end && whole >= 0) return whole;

  double value = 0;
  const auto parsed = std::from_chars(word.data(), end, value);
  std::string_view unit = trim({parsed.ptr, end});
  if (unit.ends_with('b')) unit.remove_suffix(1);
  const bool scaled = !unit.empty();
  if (const size_t power = std::string_view("kmgt").find(unit.substr(0, 1)); scaled && power < 4) {
    const bool binary = unit.substr(1) == "i";
    for (size_t i = 0; i <= power; ++i) value *= binary ? 1024 : 1000;
    unit.remove_prefix(binary ? 2 : 1);
  }
  const bool in_range = value >= 0 && value <= static_cast<double>(kMaxCost);
  if (parsed.ec != std::errc() || !unit.empty() || !in_range || (!scaled && value != std::floor(value))) {
    reject("\"{}\" is not a whole number or a size such as 40M or 512MiB", printable(text));
  }
  return std::llround(value);
}

std::string format_bytes(double bytes) {
  if (bytes < 1024) return fmt::format("{:.0f} B", bytes);
  int power = 0;
  for (bytes /= 1024; bytes >= 1024 && power < 5; ++power) bytes /= 1024;
  return fmt::format("{} {}iB", three_digits(bytes), "KMGTPE"[power]);
}

std::string format_si(double value, std::string_view unit) {
  if (value == 0) return fmt::format("0 {}", unit);
  constexpr Names<10> kPrefixes{"n", "u", "m", "", "k", "M", "G", "T", "P", "E"};
  size_t prefix = 3;
  for (; value >= 999.5 && prefix + 1 < kPrefixes.size(); ++prefix) value /= 1000;
  for (; value < 0.9995 && prefix > 0; --prefix) value *= 1000;
  return fmt::format("{} {}{}", three_digits(value), kPrefixes[prefix], unit);
}

std::string format_count(int64_t value) {
  std::string digits = std::to_string(value);
  for (int at = count_of(digits) - 3; at > (value < 0 ? 1 : 0); at -= 3) digits.insert(at, 1, ',');
  return digits;
}

std::string format_shape(const std::vector<int64_t>& shape) {
  return fmt::format("[{}]", fmt::join(shape, ", "));
}

}  // namespace canzona
