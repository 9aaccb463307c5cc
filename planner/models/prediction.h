#pragma once

#include "schemas/plan.h"

namespace canzona {

/// Adds the multi-token prediction layers that the model's config announced. Each is the last layer again,
/// with a projection and three norms, and is named as Megatron or DeepSeek's checkpoints name it.
void add_prediction_layers(Manifest& manifest);

/// Puts the model's multi-token prediction layers on this virtual stage, in place of the last.
void place_prediction_layers(Manifest& manifest, int stage);
/// The stage that they have been put on, or -1.
int prediction_stage(const Manifest& manifest);

}  // namespace canzona
