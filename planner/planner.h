#pragma once

#include "schemas/plan.h"

namespace canzona {

/// The same arguments always give the same plan. `table` replaces the optimizer's own cost model.
Plan make_plan(Manifest manifest, Topology topology, PlanOptions options, const CostTable* table = nullptr);

/// Rejects a plan with a factor that is too large for its device's eigensolver.
void require_solvable(const Plan& plan);

}  // namespace canzona
