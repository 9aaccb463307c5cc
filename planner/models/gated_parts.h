#pragma once

// The parts and heads of Gated DeltaNet's input projections, and of gated attention's queries.

#include "planner/models/architecture.h"

namespace canzona {

/// From a config of transformers, or its text_config. All zero unless it has all four keys.
DeltaNet read_delta_net(const JsonNode& config);

/// Queries, keys and values, and then the first `parts` - 3 of z, beta and alpha.
Fused delta_net_parts(const DeltaNet& net, int parts, int64_t groups);

/// Gives them to the tensors of transformers' layouts that have no parts yet. Without the sizes in `net`, it
/// finds what the shapes show.
void find_gated_parts(Manifest& manifest, const DeltaNet& net);

}  // namespace canzona
