#pragma once

// What the usual names in checkpoints say about layers, experts and order.

#include "schemas/manifest.h"

namespace canzona {

/// Keeps as layers only the largest stack of blocks. A last one that predicts further tokens is none.
void keep_main_layers(Manifest& manifest);

/// Numbers the layers, and sorts the tensors into forward order.
void order_by_name(Manifest& manifest);

/// Marks experts, whether they are stored one by one or stacked.
void mark_experts(Manifest& manifest);

}  // namespace canzona
