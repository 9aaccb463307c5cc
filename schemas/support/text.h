#pragma once

#include <array>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "schemas/support/numbers.h"

namespace canzona {

std::string lower(std::string_view text);
std::vector<std::string> split_text(std::string_view text, char separator);

/// `text` with control characters escaped, so that a terminal shows it and does not obey it.
std::string printable(std::string_view text);

/// `did you mean "x"?` when one of `choices` is close to `word`, else the list of choices.
std::string suggest(std::string_view word, std::span<const std::string_view> choices);

/// The index of `word` in `choices`, ignoring letter case and surrounding blanks.
int parse_choice(std::string_view word, std::span<const std::string_view> choices);

/// An enum is named by an overload of `names_of`, which lists its values in order.
template <class Enum>
Enum parse_enum(std::string_view word) {
  return static_cast<Enum>(parse_choice(word, names_of(Enum{})));
}
template <class Enum>
std::string name_of(Enum value) {
  return std::string(names_of(value)[static_cast<size_t>(value)]);
}
template <size_t N>
using Names = std::array<std::string_view, N>;

/// Reads "4096", "4096.0", "4e7", "40M", "1.5 GB" or "512MiB" as a whole number.
int64_t parse_quantity(std::string_view text);

std::string format_bytes(double bytes);                       // "1.50 GiB"
std::string format_si(double value, std::string_view unit);   // "28.2 TFLOP"
std::string format_count(int64_t value);                      // "32,762,123,264"
std::string format_shape(const std::vector<int64_t>& shape);  // "[256, 64]"

}  // namespace canzona
