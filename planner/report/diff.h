#pragma once

#include "schemas/plan.h"

namespace canzona {

enum class DiffStyle { kText, kMarkdown, kJson };

/// What changed from one plan to another: their inputs and tensors, and the step, traffic and memory.
std::string diff(const Plan& before, const Plan& after, DiffStyle style);

}  // namespace canzona
