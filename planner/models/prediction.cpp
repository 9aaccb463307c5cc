#include "planner/models/prediction.h"

#include <algorithm>

namespace canzona {
namespace {

/// DeepSeek numbers prediction layers among the others, and only their projection shows them.
auto prediction_test(const Manifest& manifest) {
  std::vector<std::string> stems;
  for (const Tensor& tensor : manifest.tensors) {
    if (tensor.name.ends_with("eh_proj.weight"))
      stems.push_back(tensor.name.substr(0, tensor.name.rfind("eh_proj")));
  }
  return [stems](const Tensor& tensor) {
    const auto has_stem = [&](const std::string& stem) { return tensor.name.starts_with(stem); };
    return is_in_prediction(tensor.name) || std::ranges::any_of(stems, has_stem);
  };
}

}  // namespace

void add_prediction_layers(Manifest& manifest) {
  std::vector<Tensor>& tensors = manifest.tensors;
  const std::optional<int> last = std::ranges::max(tensors, {}, &Tensor::layer).layer;
  const auto embedding = std::ranges::find_if(tensors, [](const Tensor& t) {
    return t.shape.size() == 2 && t.name.find("embed") != std::string::npos && !is_in_tower(t.name);
  });
  if (manifest.prediction_layers == 0 || !last || embedding == tensors.end())
    reject("--mtp needs a config with multi-token prediction layers, as in num_nextn_predict_layers");
  const int64_t hidden = embedding->shape[1];
  const bool megatron = embedding->name.starts_with("embedding.");
  const std::string number = fmt::format(".{}.", *last);

  std::vector<Tensor> added;
  for (int extra = 0; extra < manifest.prediction_layers; ++extra) {
    std::string stem;
    for (Tensor tensor : tensors) {
      if (tensor.layer != last) continue;
      const size_t at = tensor.name.find(number);
      stem = megatron ? fmt::format("mtp.layers.{}.", extra)
                      : fmt::format("{}.{}.", tensor.name.substr(0, at), *last + 1 + extra);
      tensor.name = stem + (megatron ? "mtp_model_layer." : "") + tensor.name.substr(at + number.size());
      tensor.layer.reset();
      added.push_back(std::move(tensor));
    }
    added.push_back({.name = stem + "eh_proj.weight",
                     .shape = {hidden, 2 * hidden},
                     .update = Update::kMatrix,
                     .tp_dim = 0});
    for (const char* norm : {"enorm", "hnorm", megatron ? "final_layernorm" : "shared_head.norm"})
      added.push_back({.name = fmt::format("{}{}.weight", stem, norm), .shape = {hidden}});
    if (count_of(added) > kMaxTensors) break;
  }
  if (megatron) {  // their stage keeps a copy of the embedding
    added.push_back(*embedding);
    added.back().tied_to = embedding->name;
    added.back().name.insert(0, "mtp.");
  }
  const bool has_head = tensors.back().shape.size() == 2 && !tensors.back().layer;
  tensors.insert(tensors.end() - (has_head ? 1 : 0), added.begin(), added.end());
  std::erase_if(manifest.notes, [](const std::string& note) { return note.starts_with("Multi-token"); });
  validate(manifest);
}

void place_prediction_layers(Manifest& manifest, int stage) {
  const auto predicts = prediction_test(manifest);
  for (Tensor& tensor : manifest.tensors) {
    if (predicts(tensor)) tensor.stage = stage;
  }
}

int prediction_stage(const Manifest& manifest) {
  const auto found = std::ranges::find_if(manifest.tensors, prediction_test(manifest));
  return found == manifest.tensors.end() ? -1 : found->stage.value_or(-1);
}

}  // namespace canzona
