#pragma once

// The two routes of schemas/traffic.h, for one group of replicas. What a rank starts here depends on that
// group's buckets alone, since its members may differ in the others.

#include "runtime/engine/flat_buffers.h"
#include "runtime/engine/session.h"

namespace canzona {

/// Start-up must not change the parameters, so it moves the gradients' zeros in their place.
void carry_parameters(Transfer& transfer, const FlatBuffers& flat, const RankBucket& bucket);

/// Gradients, to their owners.
class Reductions {
 public:
  Reductions(Session& session, const RankLayout& layout, const FlatBuffers& flat, canzona_group group);

  /// For each of the group's buckets in turn.
  void start(int bucket);
  /// Once all have been started: starts what still waits for them.
  void start_rest();
  void finish();

 private:
  struct Leg {
    int bucket;
    Transfer* transfer;
    AddSlices pack{};  // of a narrow stretch
    AddSlices add{};
    int lane = -1;
  };
  struct Moves {
    int after;  // the last of its legs
    Transfer* transfer;
  };
  void complete(int leg);
  void start_regroups(int legs_that_may_be_awaited);

  Session& session_;
  std::vector<Leg> legs_;
  std::vector<Moves> regroups_;
  std::array<int, 2> in_lanes_{-1, -1};  // the legs that have yet to be added up
  int started_ = 0;
  int regrouped_ = 0;
};

/// Parameters, from their owners.
class Gathers {
 public:
  Gathers(Session& session, const RankLayout& layout, const FlatBuffers& flat, canzona_group group);

  /// Before the first gather after a change.
  void begin(const std::vector<bool>& due);
  void start(int bucket);
  void await(int bucket);

 private:
  struct Leg {
    Transfer* gather = nullptr;
    int regroup = -1;
  };
  struct Moves {
    Transfer* transfer;
    bool is_due = false;
  };
  void start_if_due(Moves& moves);

  Session& session_;
  std::vector<Leg> legs_;  // by bucket
  std::vector<Moves> regroups_;
};

}  // namespace canzona
