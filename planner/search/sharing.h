#pragma once

#include "planner/problem.h"

namespace canzona {

/// Whether a stage is dense, with few enough kinds of unit to count each for every owner.
bool can_deal_by_kind(const Problem& problem);

/// Chooses which matrices are shared and in how many runs, and the owners and hosts that suit that choice.
/// `hosted` may be empty for such a stage if its order is free. Experts start where it has them.
/// Returns a few complete assignments, which weigh time against work in different ways.
std::vector<Assignment> search_shared(const Problem& problem, const PlanOptions& options,
                                      const Assignment& hosted);

}  // namespace canzona
