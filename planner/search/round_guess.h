#pragma once

// A quick guess at a micro-group's time, for a search that tries very many. Whatever it finds is then priced
// in full.

#include "planner/problem.h"

namespace canzona {

/// The norm (4), the momentum (12), the 16-bit copy (10) and the update (14) of an element of a Muon matrix.
constexpr double kTrafficPerElement = 40;

/// One micro-group of one host group. The cores of each run wait for one another; hosted matrices run beside
/// the last.
class RoundGuess {
 public:
  explicit RoundGuess(const Problem& problem) : problem_(problem), links_(problem.links(0)) {}
  /// `host` is the GPU's index in its host group.
  void add(const Item& item, int runs, int host);
  void clear();

  /// Seconds of products on the busiest GPU, and from the first product to the last.
  double busiest() const;
  double path() const;
  /// Seconds to gather the hosted matrices. Sending their directions back takes as long.
  double gather(int64_t most_bytes = kMaxCost) const;
  /// Seconds that the shared matrices' transfers and launches add. Waves take turns, so some are hidden.
  double shared_transfers() const;

 private:
  struct Host {
    int64_t early = 0;
    int64_t last = 0;
    int64_t bytes = 0;
  };
  const Problem& problem_;
  Links links_;
  std::vector<Host> hosts_;
  int64_t spread_ = 0;
  int64_t shared_spread_ = 0;
  int shared_ = 0;
  int runs_ = 0;
  double shared_bytes_ = 0;
};

}  // namespace canzona
