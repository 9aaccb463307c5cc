#pragma once

#include <vector>

#include "planner/models/architecture.h"
#include "planner/models/safetensors.h"

namespace canzona {

/// The valid manifest of a checkpoint's parameters. It is the same however they were spread over shards.
/// `net` is from its config, if it has one.
Manifest checkpoint_manifest(std::vector<StoredTensor> stored, const DeltaNet& net = {});

}  // namespace canzona
