#include "planner/models/options.h"

#include <fmt/ranges.h>
#include <fnmatch.h>

#include <algorithm>
#include <set>

#include "planner/models/prediction.h"
#include "planner/models/recipes.h"

namespace canzona {
namespace {

bool name_matches(const std::string& pattern, const std::string& name) {
  return name == pattern || ::fnmatch(pattern.c_str(), name.c_str(), 0) == 0;
}

/// NAME[part]. The part is empty if the pattern has another form.
std::pair<std::string, std::string> name_and_part(const std::string& pattern) {
  const size_t open = pattern.rfind('[');
  if (!pattern.ends_with(']') || open == std::string::npos || open == 0) return {pattern, ""};
  return {pattern.substr(0, open), pattern.substr(open + 1, pattern.size() - open - 2)};
}

bool has_part(const Tensor& tensor, const std::string& part) {
  return tensor.fused && std::ranges::count(tensor.fused->names, part) > 0;
}

/// Of the part, or if that is empty of the whole tensor.
void give_rule(Tensor& tensor, const std::string& part, Update update) {
  if (!tensor.fused) {
    tensor.update = update;
    return;
  }
  Fused& fused = *tensor.fused;
  std::vector<std::string> elementwise;
  for (int p = 0; p < count_of(fused.names); ++p) {
    const bool is_named = part.empty() || fused.names[p] == part;
    if (is_named ? update != Update::kMatrix : tensor.update != Update::kMatrix || fused.is_elementwise(p))
      elementwise.push_back(fused.names[p]);
  }
  tensor.update = elementwise == fused.names ? Update::kElementwise : Update::kMatrix;
  fused.elementwise = tensor.update == Update::kMatrix ? elementwise : std::vector<std::string>();
}

class RuleSetter {
 public:
  explicit RuleSetter(Manifest& manifest) : manifest_(manifest), index_(index_by_name(manifest)) {}

  /// A recipe is written for many models, so its brackets always name a part, and it may match nothing.
  void follow(const Recipe& recipe) {
    for (const std::string& pattern : recipe.elementwise) {
      const auto [name, part] = name_and_part(pattern);
      set(name, part, Update::kElementwise);
    }
  }

  /// Brackets are a set of characters if the pattern matches any whole name that way, and else name a part.
  void obey(const std::string& pattern, Update update) {
    const auto [name, part] = name_and_part(pattern);
    const Tensor* matched = first_match(pattern, "");
    const Tensor* const with_part = part.empty() ? nullptr : first_match(name, part);
    const std::string flag = fmt::format("--{} \"{}\"", name_of(update), printable(pattern));
    if (matched != nullptr && with_part != nullptr) {
      manifest_.notes.push_back(fmt::format(
          "{} matches whole tensors such as \"{}\", with [{}] as a set of characters. For the part, write "
          "the name to its end, as in \"{}[{}]\".",
          flag, matched->name, part, with_part->name, part));
    }
    if (matched == nullptr && with_part == nullptr) refuse(flag, name, part);
    if (matched != nullptr ? set(pattern, "", update) : set(name, part, update)) return;
    if (matched == nullptr) matched = with_part;
    reject("{} matches no matrix, only tensors such as \"{}\" with the shape {}", flag,
           printable(matched->name), format_shape(matched->shape));
  }

  void copy_to_ties() {
    for (Tensor& tensor : manifest_.tensors) {
      if (tensor.tied_to.empty()) continue;
      const Tensor& original = stored(tensor);
      if (tensor.stacked == original.stacked) tensor.update = original.update;
    }
  }

 private:
  Tensor& stored(Tensor& tensor) {
    return tensor.tied_to.empty() ? tensor : manifest_.tensors[index_.at(tensor.tied_to)];
  }
  bool selects(Tensor& tensor, const std::string& name, const std::string& part) {
    return (part.empty() || has_part(stored(tensor), part)) && name_matches(name, tensor.name);
  }
  const Tensor* first_match(const std::string& name, const std::string& part) {
    const auto found =
        std::ranges::find_if(manifest_.tensors, [&](Tensor& t) { return selects(t, name, part); });
    return found == manifest_.tensors.end() ? nullptr : &*found;
  }

  /// One name of a tied tensor sets the rule of the tensor itself. Returns whether any could take the rule.
  bool set(const std::string& name, const std::string& part, Update update) {
    bool applied = false;
    for (Tensor& tensor : manifest_.tensors) {
      if (!selects(tensor, name, part)) continue;
      Tensor& original = stored(tensor);
      if (update == Update::kMatrix && count_of(original.shape) < original.row_dim() + 2) continue;
      give_rule(original, part, update);
      applied = true;
    }
    return applied;
  }

  [[noreturn]] void refuse(const std::string& flag, const std::string& name, const std::string& part) {
    const Tensor* named = part.empty() ? nullptr : first_match(name, "");
    if (named == nullptr) {
      reject(
          "{} matches no tensor; a pattern must match a whole name, such as \"{}\", so put * around a part "
          "of one",
          flag, printable(manifest_.tensors[manifest_.tensors.size() / 2].name));
    }
    for (const Tensor& tensor : manifest_.tensors) {
      if (!named->fused && tensor.fused && name_matches(name, tensor.name)) named = &tensor;
    }
    const std::string parts =
        named->fused ? fmt::format("the parts {}", fmt::join(named->fused->names, ", ")) : "no parts";
    reject("{} matches no tensor, and no part \"{}\": \"{}\" has {}", flag, printable(part),
           printable(named->name), printable(parts));
  }

  Manifest& manifest_;
  std::unordered_map<std::string_view, int> index_;
};

void set_rules(const ModelOptions& options, Manifest& manifest) {
  RuleSetter rules(manifest);
  if (!options.recipe.empty()) rules.follow(within("recipe", [&] { return find_recipe(options.recipe); }));
  for (const std::string& pattern : options.matrix) rules.obey(pattern, Update::kMatrix);
  for (const std::string& pattern : options.elementwise) rules.obey(pattern, Update::kElementwise);
  rules.copy_to_ties();
}

void keep_layers(int wanted, Manifest& manifest) {
  std::set<int> layers;
  for (const Tensor& tensor : manifest.tensors) {
    if (tensor.layer) layers.insert(*tensor.layer);
  }
  if (wanted < 0 || wanted > count_of(layers)) {
    reject("--layers is {}, but the model has {} layer{}", wanted, layers.size(),
           layers.size() == 1 ? "" : "s");
  }
  if (wanted == count_of(layers)) return;
  const int first_dropped = *std::next(layers.begin(), wanted);
  const auto is_dropped = [&](const Tensor& tensor) { return tensor.layer >= first_dropped; };
  const auto index = index_by_name(manifest);
  for (const Tensor& tensor : manifest.tensors) {
    if (tensor.tied_to.empty() || is_dropped(tensor)) continue;
    if (is_dropped(manifest.tensors[index.at(tensor.tied_to)])) {
      reject("--layers {} drops \"{}\", to which \"{}\" is tied; keep more layers", wanted,
             printable(tensor.tied_to), printable(tensor.name));
    }
  }
  std::erase_if(manifest.tensors, is_dropped);
  manifest.notes.push_back(fmt::format("Only the first {} of {} layers are kept.", wanted, layers.size()));
}

}  // namespace

void apply_options(const ModelOptions& options, Manifest& manifest) {
  if (options.mtp) add_prediction_layers(manifest);
  if (!options.recipe.empty() || !options.matrix.empty() || !options.elementwise.empty())
    set_rules(options, manifest);
  if (options.layers != 0) keep_layers(options.layers, manifest);
}

}  // namespace canzona
