#pragma once

#include <string>

#include "schemas/plan.h"

namespace canzona {

/// Why no family describes this Hugging Face config, in words. Empty if one does.
std::string why_unknown(const JsonNode& config);

/// The text model inside a wrapper, if a family describes it.
std::optional<JsonNode> known_text_model(const JsonNode& config);

/// The model that a Hugging Face config describes, named after its model_type. It is not yet validated.
/// `other_way` is a sentence for the refusal of an unknown one.
Manifest read_config(const JsonNode& config, Layout layout, const std::string& other_way);

/// The same for one of delta_net_families(), in Megatron's layout.
bool is_delta_net_family(const JsonNode& config);
Manifest read_delta_net_config(const JsonNode& config);

/// Notes what any config may announce and the tensors leave out, and counts its multi-token prediction
/// layers.
void add_config_notes(const JsonNode& config, Manifest& manifest);

}  // namespace canzona
