#pragma once

// What the usual names say about tensor parallelism and fused parts.

#include "schemas/split.h"
#include "schemas/topology.h"

namespace canzona {

/// Sets the TP dimension and the gate and up parts, where a tensor has none. Needs mark_experts.
void shard_by_name(Manifest& manifest);

/// The parts alone, for a model that is sharded as it says.
void find_parts_by_name(Manifest& manifest);

/// The manifest's notes, and one on whatever stays replicated or whole although the flags ask otherwise.
std::vector<std::string> notes_on(const Manifest& manifest, const Topology& topology, Split split);

}  // namespace canzona
