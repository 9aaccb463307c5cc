#pragma once

#include <set>

#include "runtime/checkpoint/matching.h"
#include "runtime/engine/engine.h"

namespace canzona {

/// The ranks of the saved plan whose files hold any of the state that this rank keeps.
std::set<int> needed_files(const Engine& engine, const Plan& saved, const Matching& matching);

}  // namespace canzona
