#pragma once

// How long the runtime's schedule would take on the plan's hardware. It is a model, not a measurement.

#include "planner/problem.h"

namespace canzona {

/// Bytes of memory traffic for each element that a GPU updates: gradient, state, master weight and parameter.
constexpr double kTrafficPerElement = 32;

/// One micro-group of one host group. The cores of each run wait for one another; hosted matrices run beside
/// the last.
class RoundTime {
 public:
  explicit RoundTime(const Problem& problem) : problem_(&problem) {}
  /// `host` is the GPU's index in its host group, and `moves` whether a hosted item has to travel to it.
  void add(const Item& item, int runs, int host, bool moves = true);
  void clear();

  /// Seconds of products on the busiest GPU, and from the first product to the last.
  double busiest() const;
  double path() const;
  /// Seconds to gather the hosted matrices. Sending their directions back takes as long.
  double gather(int64_t most_bytes = kMaxCost) const;
  /// Seconds that the shared matrices' transfers add. Two halves take turns, so some of them are hidden.
  double shared_transfers() const;

 private:
  struct Host {
    int64_t early = 0;
    int64_t last = 0;
    int64_t bytes = 0;
  };
  const Problem* problem_;
  std::vector<Host> hosts_;
  int64_t spread_ = 0;
  int64_t shared_spread_ = 0;
  int shared_ = 0;
  int runs_ = 0;
  double shared_bytes_ = 0;
};

struct StepTime {
  double seconds = 0;
  double traffic = 0;  // of those, the ones that free links would save
};
/// For each GPU: its host group's micro-groups, and the passes over the matrix elements that it owns.
std::vector<StepTime> step_times(const Problem& problem, const Assignment& assignment);

}  // namespace canzona
