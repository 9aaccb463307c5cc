#pragma once

#include "planner/problem.h"

namespace canzona {

/// No assignment's busiest GPU has less load, whichever of the items that can be shared it shares.
int64_t lower_bound(const Problem& problem);

}  // namespace canzona
