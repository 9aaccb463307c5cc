#include "planner/models/update_rule.h"

#include <fmt/ranges.h>

#include <algorithm>

namespace canzona {
namespace {

/// A name's parts as they were before PEFT or a parametrization wrapped it.
std::vector<std::string> unwrapped_path(const std::string& name) {
  const std::vector<std::string> parts = split_text(lower(name), '.');
  std::vector<std::string> path;
  const bool wrapped = parts.size() > 2 && parts[0] == "base_model" && parts[1] == "model";
  for (size_t i = wrapped ? 2 : 0; i < parts.size(); ++i) {
    const bool last = i + 1 == parts.size();
    if (parts[i] == "modules_to_save" && !last) {
      i += i + 2 < parts.size() ? 1 : 0;  // the adapter's name
    } else if (last || (parts[i] != "original_module" && parts[i] != "base_layer")) {
      path.push_back(parts[i]);
    }
  }
  // A parametrized "m.weight" is "m.parametrizations.weight.original0", and a pruned one "m.weight_orig".
  if (const auto found = std::ranges::find(path, "parametrizations"); path.end() - found == 3) {
    path.erase(found);
    path.pop_back();
  } else if (path.back() == "weight_orig" || path.back() == "weight_v") {
    path.back() = "weight";
  }
  return path;
}

/// "ln_1" gives "ln" and "".
std::vector<std::string> words_of(const std::string& part) {
  std::vector<std::string> words = split_text(part, '_');
  for (std::string& word : words) word.erase(word.find_last_not_of("0123456789") + 1);
  return words;
}

bool is_bias_or_norm(std::vector<std::string> path) {
  constexpr Names<4> kLeaves{"weight", "scale", "gamma", "beta"};
  if (path.size() > 1 && std::ranges::count(kLeaves, path.back()) > 0) path.pop_back();
  const std::vector<std::string> words = words_of(path.back());
  const auto is_norm = [](const std::string& word) { return word.ends_with("norm") || word == "ln"; };
  constexpr Names<6> kProducts{"proj", "linear", "fc", "dense", "conv", "modulation"};
  return words.back() == "bias" || words.front() == "bias" ||
         (std::ranges::any_of(words, is_norm) &&
          (is_norm(words.back()) || std::ranges::find_first_of(words, kProducts) == words.end()));
}

}  // namespace

bool is_elementwise(const Tensor& tensor) {
  const std::span<const int64_t> shape = std::span(tensor.shape).subspan(tensor.row_dim());
  const bool thin = std::ranges::count_if(shape, [](int64_t side) { return side > 1; }) < 2 || shape[0] == 1;
  if (thin || (shape.size() > 2 && shape[1] == 1)) return true;
  const std::vector<std::string> path = unwrapped_path(tensor.name);
  return is_bias_or_norm(path) ||
         default_tensor(fmt::format("{}", fmt::join(path, ".")), tensor.shape).update == Update::kElementwise;
}

void apply_update_rule(Manifest& manifest) {
  manifest.imported = true;
  // Names are slow to judge, and a large model is nearly all runs of experts: weight0, weight1, and so on.
  const auto stem = [](const Tensor& t) {
    return std::string_view(t.name).substr(0, t.name.find_last_not_of("0123456789") + 1);
  };
  const Tensor* judged = nullptr;
  for (Tensor& tensor : manifest.tensors) {
    if (tensor.update != Update::kMatrix) continue;
    if (judged != nullptr && judged->expert && tensor.expert && stem(tensor) == stem(*judged) &&
        tensor.shape == judged->shape) {
      tensor.update = judged->update;
      continue;
    }
    if (is_elementwise(tensor)) tensor.update = Update::kElementwise;
    judged = &tensor;
  }
}

}  // namespace canzona
