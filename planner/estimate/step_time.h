#pragma once

// How long a step would take on the plan's hardware, with several hardware queues. It is a model, not a
// measurement.

#include "planner/problem.h"

namespace canzona {

/// From the norm to the last update, on one GPU.
struct StepTime {
  MakeUp mean;  // over a period of refreshes
  double refresh_seconds = 0;
  double plain_seconds = 0;  // 0 if every step refreshes

  double seconds() const { return mean.seconds(); }
};

/// For each GPU of a stage.
std::vector<StepTime> step_times(const Problem& problem, const Assignment& assignment);
/// For each GPU of a plan.
std::vector<StepTime> step_times(const Plan& plan);

struct SlowestStep {
  int gpu;
  StepTime time;
};
/// The members of a group end at about the same time, and the very last may have only waited. This is the
/// busiest GPU that ends within 2% of it, with a wait until the end.
SlowestStep slowest_step(const Plan& plan);

}  // namespace canzona
