#pragma once

// The words of a tensor's name.

#include <algorithm>
#include <span>

#include "schemas/manifest.h"

namespace canzona {

// clang-format off
constexpr std::string_view kEmbeddings[]{
    "embed_tokens", "wte", "word_embeddings", "tok_embeddings", "embed_in", "embeddings", "shared"};
constexpr std::string_view kHeads[]{
    "lm_head", "output_layer", "output", "head", "embed_out", "unembed", "classifier", "score"};
// clang-format on

inline bool is_one_of(std::string_view word, std::span<const std::string_view> words) {
  return std::ranges::find(words, word) != words.end();
}

inline bool mentions(std::string_view name, std::initializer_list<std::string_view> parts) {
  return std::ranges::any_of(parts, [&](std::string_view part) { return name.find(part) != name.npos; });
}

inline bool is_digit(char c) { return c >= '0' && c <= '9'; }

/// A tensor's name, read as a module and the module's weight or bias.
struct Member {
  std::string module;  // the last word that names one, in lower case
  bool is_bias = false;
};

inline Member member_of(const std::string& name) {
  const std::vector<std::string> words = split_text(lower(name), '.');
  std::string last = words.back();
  if (last.ends_with("_proj_bias")) return {last.substr(0, last.rfind('_')), true};
  while (!last.empty() && is_digit(last.back())) last.pop_back();  // Megatron's weight0, weight1, ...
  if (words.size() > 1 && (last == "weight" || last == "bias"))
    return {words[words.size() - 2], last == "bias"};
  return {words.back()};
}

/// `3 (such as "a.weight")`, or `1 ("a.weight")`.
inline std::string count_with_example(const std::vector<std::string>& names) {
  return fmt::format("{} ({}\"{}\")", format_count(count_of(names)), names.size() > 1 ? "such as " : "",
                     printable(std::ranges::min(names)));
}

}  // namespace canzona
