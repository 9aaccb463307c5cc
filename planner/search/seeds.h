#pragma once

// Starting points for the search. Each gives every item a legal GPU, and no micro-group.

#include "planner/problem.h"

namespace canzona {

/// The largest item first, each to the lightest GPU that can take it. Equal GPUs are taken across owners.
Assignment greedy_seed(const Problem& problem);

/// The best packing if a unit's items could go anywhere, with each unit then gathered at the owner of its
/// largest item. `mixed` deals like GPUs to different owners, which levels the owners; otherwise they stay
/// together, which lets their micro-groups match. For dense stages.
Assignment free_seed(const Problem& problem, bool mixed);

/// The best packing of whole units. With experts, each expert rank's GPUs keep the units that `start` gives
/// them.
Assignment whole_unit_seed(const Problem& problem, const Assignment& start);

}  // namespace canzona
