#pragma once

#include "planner/problem.h"

namespace canzona {

/// The paper's unbalanced ablation: a unit belongs to the rank in whose even share it starts, and hosts take
/// turns.
Assignment asc(const Problem& problem);

/// The paper's method: Algorithm 1 over DP ranks, then Algorithms 2 to 4 inside each TP group.
Assignment lb_asc(const Problem& problem, double alpha, PaperCost cost);

/// One stage, in the forms that `joint` needs.
struct Stage {
  Problem coarse;        // with Grain::kStack
  Problem fine;          // with Grain::kEqualParts; it may be empty if that cuts nothing more
  Problem nominal;       // `coarse` as the paper sees it
  int64_t hosted_bound;  // on the busiest GPU, if nothing is shared
};

/// Picks owner and host together, and what is shared. If no assignment meets options.max_state_bytes, returns
/// the one that comes nearest.
Candidate joint(const Stage& stage, const PlanOptions& options);

/// Algorithm 1. loads[i][u] is the load of unit u of bucket i; the result has the same shape and holds
/// owners.
std::vector<std::vector<int>> alpha_balanced_owners(const std::vector<std::vector<int64_t>>& loads, int ranks,
                                                    double alpha);

/// Runs `schedule` on the items of each owner, which must give them hosts from 0 to shards - 1 and
/// micro-groups from 0. Dense and expert owners that share GPUs take their turns one after the other.
using OwnerSchedule = std::function<Assignment(const std::vector<int>& items, int shards)>;
Assignment schedule_owners(const Problem& problem, const std::vector<int>& owner_of_unit,
                           const OwnerSchedule& schedule);

}  // namespace canzona
