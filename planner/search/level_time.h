#pragma once

#include "planner/problem.h"

namespace canzona {

/// Level work is not level time. A small matrix has less work for each element, so a GPU that makes up its
/// share from small ones has the most passes over memory, and the most state. Returns assignments that level
/// the time of hosted matrices instead, and then the state; none if `hosted` leaves nothing to gain.
std::vector<Assignment> level_time(const Problem& problem, const Assignment& hosted, bool keep_owners);

}  // namespace canzona
