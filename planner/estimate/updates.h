#pragma once

// The price of each optimizer's own work, launch by launch.

#include <map>

#include "planner/problem.h"
#include "schemas/step.h"

namespace canzona {

/// What follows a stage of a shared matrix.
struct StagePrice {
  enum Exchange { kNone, kSums, kToHost, kFromHost };
  MakeUp on_shards;
  MakeUp on_host;
  Exchange exchange = kNone;
  double bytes = 0;  // of that exchange
};

/// Working memory, in bytes.
struct Room {
  double own = 0;      // of a shared matrix, from its first stage to its last
  double scratch = 0;  // that the next update uses again
  double solver = 0;
};

class UpdatePrices {
 public:
  /// For a step that `refreshes` the preconditioners, or not. The problem must outlive it.
  UpdatePrices(const Problem& problem, bool refreshes);

  const DeviceTraits& traits() const { return traits_; }
  /// `beside` says whether a collective is under way.
  const MakeUp& hosted(int64_t rows, int64_t cols, int batch, bool beside);
  Outline outline(int runs) const { return muon_outline(problem_.in_runs(runs), problem_.settings); }
  StagePrice shared(const Form& form, int runs, int stage, bool beside) const;
  Room hosted_room(int64_t rows, int64_t cols, int batch) const;
  Room shared_room(const Form& form) const;

  /// Whether gradients are scaled in a pass of their own.
  bool scales_apart() const { return !muon_; }
  /// Of an element of a direction, as the engine reads it.
  double direction_bytes() const { return leaves_iterate_ ? 2 : 4; }

 private:
  Room muon_room(const Runs& runs, int64_t s, int64_t l, int64_t cols, int64_t batch) const;

  const Problem& problem_;
  DeviceTraits traits_;
  bool refreshes_;
  bool muon_;
  bool leaves_iterate_ = false;
  std::map<std::tuple<int64_t, int64_t, int, bool>, MakeUp> known_;
};

}  // namespace canzona
