#include "planner/models/checkpoint.h"

#include <algorithm>

#include "planner/models/gated_parts.h"
#include "planner/models/name_parts.h"
#include "planner/models/name_sharding.h"
#include "planner/models/tensor_names.h"
#include "planner/models/update_rule.h"

namespace canzona {
namespace {

bool is_fp8(const StoredTensor& tensor) { return tensor.dtype.starts_with("F8_"); }

bool is_float(const StoredTensor& tensor) {
  constexpr Names<4> kFloats{"F64", "F32", "F16", "BF16"};
  return is_fp8(tensor) || std::ranges::count(kFloats, tensor.dtype) > 0;
}

std::string last_word(const StoredTensor& tensor) { return split_text(lower(tensor.name), '.').back(); }

/// Integer and sub-byte weights may hold several values in an element, so their shapes cannot be trusted.
bool is_packed(const StoredTensor& tensor) {
  if (is_float(tensor)) return false;
  constexpr Names<9> kSigns{"weight", "kernel", "proj",    "blocks",      "packed",
                            "codes",  "w_q",    "trellis", "bitsandbytes"};
  const std::string word = last_word(tensor);
  return std::ranges::any_of(kSigns, [&](std::string_view sign) { return word.find(sign) != word.npos; });
}

/// State that is saved with the parameters but gets no gradient.
bool is_buffer(const StoredTensor& tensor) {
  constexpr Names<9> kBuffers{"inv_freq",    "cos_cached",   "sin_cached",  "masked_bias",
                              "causal_mask", "running_mean", "running_var", "e_score_correction_bias",
                              "expert_bias"};
  const std::string word = last_word(tensor);
  const bool causal_mask = tensor.name.ends_with("attn.bias") && tensor.shape.size() == 4;
  return !is_float(tensor) || causal_mask || std::ranges::count(kBuffers, word) > 0 ||
         std::ranges::count(tensor.shape, 0) > 0;
}

bool is_fp8_scale(const StoredTensor& tensor) {
  constexpr Names<7> kEndings{"_scale_inv",       "weight_scale", "input_scale", "proj_scale",
                              "activation_scale", ".k_scale",     ".v_scale"};
  return tensor.dtype == "F8_E8M0" ||
         std::ranges::any_of(kEndings, [&](std::string_view end) { return tensor.name.ends_with(end); });
}

}  // namespace

Manifest checkpoint_manifest(std::vector<StoredTensor> stored, const DeltaNet& net) {
  std::ranges::sort(stored, {}, &StoredTensor::name);
  const bool fp8 = std::ranges::any_of(stored, is_fp8);
  Manifest manifest;
  std::vector<std::string> buffers;
  std::vector<std::string> scales;
  for (StoredTensor& tensor : stored) {
    if (is_packed(tensor)) {
      reject(
          "\"{}\" is {}: quantised or packed weights do not have their true shapes. Give the config.json, an "
          "unquantised checkpoint or a manifest",
          printable(tensor.name), printable(tensor.dtype));
    }
    if (fp8 && is_fp8_scale(tensor)) {
      scales.push_back(std::move(tensor.name));
    } else if (is_buffer(tensor)) {
      buffers.push_back(std::move(tensor.name));
    } else {
      manifest.tensors.push_back(default_tensor(std::move(tensor.name), std::move(tensor.shape)));
    }
  }
  if (!buffers.empty()) {
    manifest.notes.push_back(
        fmt::format("Buffers, empty and non-float tensors left out: {}.", count_with_example(buffers)));
  }
  if (!scales.empty()) {
    manifest.notes.push_back(fmt::format("Scales of FP8 weights left out: {}.", count_with_example(scales)));
  }
  if (manifest.tensors.empty()) reject("there are no floating-point parameters");
  validate(manifest);  // the steps below count elements
  order_by_name(manifest);
  mark_experts(manifest);
  apply_update_rule(manifest);
  shard_by_name(manifest);
  find_gated_parts(manifest, net);
  validate(manifest);
  return manifest;
}

}  // namespace canzona
