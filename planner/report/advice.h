#pragma once

#include "planner/report/analysis.h"

namespace canzona {

/// For a plan in which one matrix is the limit, and whose step takes `seconds`: the changes that would help,
/// the best first, each with its gain. Every one has been planned and priced.
std::vector<std::string> advice(const Plan& plan, const Analysis& analysis, double seconds);

}  // namespace canzona
