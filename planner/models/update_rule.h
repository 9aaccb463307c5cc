#pragma once

#include "schemas/manifest.h"

namespace canzona {

/// Whether a tensor of a config, a safetensors file or a live model is left to AdamW: an embedding, an output
/// head, a bias, a norm's weight, a depthwise filter, or anything with only one side above 1.
///
/// A manifest that omits "update" has a narrower default, in default_tensor, which its format fixes.
bool is_elementwise(const Tensor& tensor);

/// Gives AdamW to every such tensor.
void apply_update_rule(Manifest& manifest);

}  // namespace canzona
