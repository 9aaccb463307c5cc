#pragma once

#include "schemas/plan.h"

namespace canzona {

/// Applies the recipe's patterns and the user's to a valid manifest, and then drops the layers that are not
/// wanted.
void apply_options(const ModelOptions& options, Manifest& manifest);

}  // namespace canzona
