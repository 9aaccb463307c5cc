#pragma once

#include "runtime/device/arena.h"
#include "runtime/engine/holdings.h"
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
  Pass unpack;                   // each shard's gradient, in one piece
  std::vector<Link> links;       // for each exchange
  std::vector<Pass> deliveries;  // for each shard

  // During a step.
  Outline outline{};
  const Link* unsent = nullptr;
  const Link* awaited = nullptr;
};

/// This rank's part in one micro-group, as a holder of shards and as a host.
struct Round {
  std::string label;
  int micro_group = 0;
  Pass pack;  // gradient shards for other hosts
  Transfer* gather = nullptr;
  Pass unpack;  // whole matrices, from what arrived and this rank's own shards
  std::vector<Batch> batches;
  std::vector<Pass> repacks;  // for each batch: its directions for other ranks,
  std::vector<Pass> hosted;   // and for this one
  Transfer* scatter = nullptr;
  Pass received;
  std::vector<Wave> waves;
};

struct MatrixSchedule {
  std::vector<Round> rounds;
  int64_t scratch_bytes = 0;
  void* scratch = nullptr;
  /// What the ranks of a host group must agree on for their shared matrices' collectives to match.
  std::string shared_terms;
};

/// Room for the directions of `batch` matrices, unless they are fp32.
inline View room_for_directions(Arena& arena, Scalar type, int64_t rows, int64_t cols, int64_t batch) {
  return type == Scalar::kFp32 ? View() : arena.aligned_matrices(rows, cols, batch, type);
}

/// Each allocates its matrices' state and staging memory, and works out every copy. The first makes the
/// rounds.
void schedule_hosted(MatrixSchedule& schedule, Holdings& holdings, const Optimizer& optimizer);
void schedule_shared(MatrixSchedule& schedule, Holdings& holdings, const Optimizer& optimizer);
/// Both, and the scratch memory.
void schedule_matrices(MatrixSchedule& schedule, Holdings& holdings, const Optimizer& optimizer);

/// Runs the micro-groups, in the order of play_rounds().
void update_matrices(MatrixSchedule& schedule, Holdings& holdings, Controls& controls,
                     const Optimizer& optimizer);

}  // namespace canzona
