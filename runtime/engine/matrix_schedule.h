#pragma once

#include "runtime/engine/delivery.h"
#include "runtime/optimizers/optimizer.h"

namespace canzona {

/// Shared matrices that go through their stages together, with one collective for each exchange.
struct Wave {
  struct Link {
    Transfer* transfer;
    SumSlices add{};  // after a sum's all-gather
  };
  std::string label;
  int group = 0;
  std::vector<Shard> shards;
  Tiles<CopyTile> unpack;   // each shard's gradient, scaled and in one piece
  std::vector<Link> links;  // for each exchange
  Delivery delivery;

  // During a step.
  Stages::Outline outline{};
  const Link* awaited = nullptr;
};

/// This rank's part in one micro-group, as a holder of shards and as a host.
struct Round {
  std::string label;
  Tiles<CopyTile> pack;  // gradient shards for other hosts
  Transfer* gather = nullptr;
  Tiles<CopyTile> unpack;  // whole matrices, from what arrived and this rank's own shards
  std::vector<Batch> batches;
  Tiles<CopyTile> repack;  // directions for other ranks
  Delivery hosted;
  Transfer* scatter = nullptr;
  Delivery received;
  std::vector<Wave> waves;
};

struct MatrixSchedule {
  std::vector<Round> rounds;
  int64_t scratch_bytes = 0;
  void* scratch = nullptr;
  /// What the ranks of a host group must agree on for their shared matrices' collectives to match.
  std::string shared_terms;
};

/// Each allocates its matrices' state and staging memory, and works out every copy. The first makes the
/// rounds.
void schedule_hosted(MatrixSchedule& schedule, const Resources& resources, const Optimizer& optimizer);
void schedule_shared(MatrixSchedule& schedule, const Resources& resources, const Optimizer& optimizer);

/// Runs the micro-groups, with k + 1 gathering and k - 1 scattering while k computes.
void update_matrices(MatrixSchedule& schedule, Session& session, Controls& controls,
                     const Optimizer& optimizer);

}  // namespace canzona
