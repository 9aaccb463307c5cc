#pragma once

#include "planner/problem.h"

namespace canzona {

/// Chooses which matrices are shared and in how many runs, and the owners and hosts that suit that choice.
/// `hosted` may be empty for a dense stage whose order is free. Experts start where it has them.
/// Returns a few complete assignments, which weigh the waits between runs differently.
std::vector<Assignment> search_shared(const Problem& problem, const PlanOptions& options,
                                      const Assignment& hosted);

}  // namespace canzona
