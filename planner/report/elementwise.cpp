#include "planner/report/elementwise.h"

namespace canzona {
namespace {

/// With * for the number of a layer or an expert.
std::string without_numbers(const std::string& name) {
  std::string kind;
  for (std::string word : split_text(name, '.')) {
    const size_t digits = word.find_last_not_of("0123456789") + 1;
    const std::string stem = word.substr(0, digits);
    if (digits < word.size() && (stem.empty() || stem == "weight" || stem == "bias")) word = stem + "*";
    kind.append(kind.empty() ? "" : ".").append(word);
  }
  return kind;
}

}  // namespace

Elementwise::Elementwise(const Manifest& manifest) {
  std::vector<std::pair<std::string, int>> counts;  // by the first of each kind
  std::unordered_map<std::string, size_t> positions;
  int vectors = 0;
  const auto add = [&](const Tensor& tensor, const std::string& part, int64_t numel) {
    labels.push_back(tensor.name + part);
    parameters += numel;
    if (count_of(tensor.shape) < tensor.row_dim() + 2) {
      ++vectors;
      return;
    }
    const auto [entry, fresh] = positions.try_emplace(without_numbers(tensor.name) + part, counts.size());
    if (fresh) counts.emplace_back(labels.back(), 0);
    if (++counts[entry->second].second > 1) counts[entry->second].first = entry->first;
  };
  for (const Tensor& tensor : manifest.tensors) {
    if (!tensor.trained()) continue;
    if (tensor.update != Update::kMatrix) add(tensor, "", tensor.numel());
    if (!tensor.fused || tensor.update != Update::kMatrix) continue;
    const Fused& fused = *tensor.fused;
    for (int part = 0; part < count_of(fused.names); ++part) {
      if (fused.is_elementwise(part))
        add(tensor, "[" + fused.names[part] + "]",
            tensor.numel() / tensor.shape[fused.dim] * fused.sizes[part]);
    }
  }
  if (vectors > 0) kinds.push_back(fmt::format("{} vector{}", format_count(vectors), vectors > 1 ? "s" : ""));
  for (const auto& [kind, count] : counts)
    kinds.push_back(count > 1 ? fmt::format("{} x {}", format_count(count), kind) : kind);
}

}  // namespace canzona
