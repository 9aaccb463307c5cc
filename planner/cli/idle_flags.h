#pragma once

#include "planner/cli/commands.h"

namespace canzona {

/// A sentence for each flag that was given, and that does nothing for this model, topology or strategy.
/// `compares` says that every strategy is planned.
std::vector<std::string> idle_flags(const Request& request, const Manifest& manifest, bool compares);

}  // namespace canzona
