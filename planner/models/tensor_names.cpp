#include "planner/models/tensor_names.h"

#include <algorithm>
#include <map>
#include <set>
#include <tuple>

#include "planner/models/name_parts.h"

namespace canzona {
namespace {

bool is_number(std::string_view word) {
  return !word.empty() && word.size() <= 6 && std::ranges::all_of(word, is_digit);
}

/// The name up to its first number: "model.layers." for "model.layers.3.mlp.weight".
std::string stack_of(const std::string& name) {
  std::string stack;
  for (const std::string& word : split_text(name, '.')) {
    if (is_number(word)) break;
    stack.append(word).append(".");
  }
  return stack;
}

/// Sorts as text with 2 before 10: each run of digits follows its length.
std::string natural_key(std::string_view name) {
  std::string key;
  for (size_t i = 0; i < name.size(); ++i) {
    if (is_digit(name[i]) && (i == 0 || !is_digit(name[i - 1]))) {
      const size_t digits = std::min(name.find_first_not_of("0123456789", i), name.size()) - i;
      key += static_cast<char>('0' + std::min<size_t>(digits, 9));
    }
    key += name[i];
  }
  return key;
}

enum class Section { kEncoder, kEmbedding, kLayers, kFinal, kHead };

Section section_of(const Tensor& tensor, bool has_decoder, const std::string& main_stack) {
  if (tensor.layer) return Section::kLayers;
  const std::string name = lower(tensor.name);
  const std::string module = member_of(name).module;
  if (mentions(name, {"mtp"}) || (!main_stack.empty() && name.starts_with(main_stack)))
    return Section::kFinal;
  if (is_in_tower(name) || mentions(name, {"vision", "visual", "audio", "projector"}))
    return Section::kEncoder;
  if (is_one_of(module, kHeads) || mentions(name, {"lm_head"})) return Section::kHead;
  if (is_one_of(module, kEmbeddings) || mentions(name, {"emb", "wpe"})) return Section::kEmbedding;
  return has_decoder && mentions(name, {"encoder."}) ? Section::kEncoder : Section::kFinal;
}

bool follows_attention(const std::string& name) {
  return mentions(lower(name), {"mlp", "ffn", "feed", "moe", "post_attention", "ln_2", "norm2"});
}

struct ExpertName {
  std::string group;  // the name up to "experts"
  std::optional<int> number;
};

std::optional<ExpertName> expert_name(const std::string& name) {
  const std::vector<std::string> words = split_text(name, '.');
  std::string group;
  for (size_t i = 0; i + 1 < words.size(); ++i) {
    group.append(i > 0 ? "." : "").append(words[i]);
    if (words[i] != "experts") continue;
    const size_t next = words[i + 1] == "local_experts" && i + 2 < words.size() ? i + 2 : i + 1;
    if (is_number(words[next])) return ExpertName{group, std::stoi(words[next])};
    if (const std::string_view stem = "expert_";
        words[next].starts_with(stem) && is_number(words[next].substr(stem.size())))
      return ExpertName{group, std::stoi(words[next].substr(stem.size()))};
    for (const std::string_view stem : {"weight", "bias"}) {
      if (words.back().starts_with(stem) && is_number(words.back().substr(stem.size()))) {
        return ExpertName{group, std::stoi(words.back().substr(stem.size()))};
      }
    }
    return ExpertName{group};
  }
  return std::nullopt;
}

}  // namespace

void keep_main_layers(Manifest& manifest) {
  std::map<std::string, int64_t> elements_in_stack;
  for (const Tensor& tensor : manifest.tensors) {
    if (tensor.layer) elements_in_stack[stack_of(tensor.name)] += tensor.numel();
  }
  if (elements_in_stack.size() > 1) {
    const std::string& largest = std::ranges::max_element(elements_in_stack, {}, [](const auto& stack) {
                                   return stack.second;
                                 })->first;
    for (Tensor& tensor : manifest.tensors) {
      if (stack_of(tensor.name) != largest) tensor.layer.reset();
    }
    manifest.notes.push_back(
        fmt::format("Of {} numbered stacks, only \"{}N\" counts as layers for --pp and --layers.",
                    elements_in_stack.size(), printable(largest)));
  }
  const auto predicts = [](const Tensor& t) { return t.layer && t.name.ends_with(".eh_proj.weight"); };
  std::optional<int> first_extra;
  for (const Tensor& tensor : manifest.tensors) {
    if (predicts(tensor) && tensor.layer > 0)
      first_extra = std::min(first_extra.value_or(INT32_MAX), *tensor.layer);
  }
  for (Tensor& tensor : manifest.tensors) {
    if (first_extra && tensor.layer >= first_extra) tensor.layer.reset();
  }
}

void order_by_name(Manifest& manifest) {
  infer_layers(manifest);
  keep_main_layers(manifest);
  const bool has_decoder = std::ranges::any_of(manifest.tensors, [](const Tensor& tensor) {
    return tensor.layer && mentions(tensor.name, {"decoder."});
  });
  const Tensor deepest = std::ranges::max(manifest.tensors, {}, &Tensor::layer);
  const std::string main_stack = deepest.layer ? lower(stack_of(deepest.name)) : "";
  std::vector<std::tuple<Section, int, bool, std::string, int>> order;
  order.reserve(manifest.tensors.size());
  for (const Tensor& tensor : manifest.tensors) {
    order.emplace_back(section_of(tensor, has_decoder, main_stack), tensor.layer.value_or(0),
                       tensor.layer && follows_attention(tensor.name), natural_key(tensor.name),
                       count_of(order));
  }
  std::ranges::sort(order);
  std::vector<Tensor> sorted;
  sorted.reserve(order.size());
  for (const auto& key : order) sorted.push_back(std::move(manifest.tensors[std::get<4>(key)]));
  for (Tensor& tensor : sorted) tensor.stage.reset();  // the towers now come first
  manifest.tensors = std::move(sorted);
  if (std::get<Section>(order.back()) != Section::kHead) {
    manifest.notes.emplace_back(
        "No output head was found. If it is tied to the embedding, the tie is left out.");
  }
}

void mark_experts(Manifest& manifest) {
  std::map<std::string, std::set<int>> numbers;
  for (const Tensor& tensor : manifest.tensors) {
    if (const auto name = expert_name(tensor.name); name && name->number) {
      numbers[name->group].insert(*name->number);
    }
  }
  for (const auto& [group, present] : numbers) {
    if (*present.rbegin() >= count_of(present)) {
      reject("\"{}\" has experts numbered up to {}, but only {} of them; give the whole checkpoint",
             printable(group), *present.rbegin(), present.size());
    }
  }
  for (Tensor& tensor : manifest.tensors) {
    const auto name = expert_name(tensor.name);
    if (!tensor.tied_to.empty()) continue;
    if (name && name->number) {
      tensor.stacked = false;
      tensor.stack_dims = 1;
      tensor.expert = name->number;
      tensor.experts = count_of(numbers.at(name->group));
      continue;
    }
    const bool weights = tensor.shape.size() == 3 &&
                         (name || mentions(tensor.name, {"moe.", ".input_linear.", ".output_linear."}));
    const bool biases = tensor.shape.size() == 2 && name && tensor.name.ends_with("bias");
    if ((!weights && !biases) || tensor.shape[0] > kMaxTensors) continue;
    tensor.stacked = true;
    tensor.experts = static_cast<int>(tensor.shape[0]);
    if (biases) tensor.update = Update::kElementwise;
  }
}

}  // namespace canzona
