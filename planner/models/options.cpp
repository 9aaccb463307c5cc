#include "planner/models/options.h"

#include <fnmatch.h>

#include <algorithm>
#include <set>

#include "planner/models/prediction.h"

namespace canzona {
namespace {

/// A pattern that matches one name of a tied tensor sets the rule of the tensor itself.
void set_rule(Manifest& manifest, const std::unordered_map<std::string_view, int>& index,
              const std::string& pattern, Update update) {
  const Tensor* matched = nullptr;
  bool applied = false;
  for (Tensor& tensor : manifest.tensors) {
    if (tensor.name != pattern && ::fnmatch(pattern.c_str(), tensor.name.c_str(), 0) != 0) continue;
    matched = &tensor;
    Tensor& stored = tensor.tied_to.empty() ? tensor : manifest.tensors[index.at(tensor.tied_to)];
    if (update == Update::kMatrix && count_of(stored.shape) < stored.row_dim() + 2) continue;
    stored.update = update;
    applied = true;
  }
  if (matched == nullptr) {
    reject(
        "--{} \"{}\" matches no tensor; a pattern must match a whole name, such as \"{}\", so put * around "
        "a part of one",
        name_of(update), printable(pattern), printable(manifest.tensors[manifest.tensors.size() / 2].name));
  }
  if (!applied) {
    reject("--matrix \"{}\" matches no matrix, only tensors such as \"{}\" with the shape {}",
           printable(pattern), printable(matched->name), format_shape(matched->shape));
  }
}

void set_rules(const ModelOptions& options, Manifest& manifest) {
  const auto index = index_by_name(manifest);
  for (const std::string& pattern : options.matrix) set_rule(manifest, index, pattern, Update::kMatrix);
  for (const std::string& pattern : options.elementwise) {
    set_rule(manifest, index, pattern, Update::kElementwise);
  }
  for (Tensor& tensor : manifest.tensors) {
    if (tensor.tied_to.empty()) continue;
    const Tensor& stored = manifest.tensors[index.at(tensor.tied_to)];
    if (tensor.stacked == stored.stacked) tensor.update = stored.update;
  }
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
  if (!options.matrix.empty() || !options.elementwise.empty()) set_rules(options, manifest);
  if (options.layers != 0) keep_layers(options.layers, manifest);
}

}  // namespace canzona
