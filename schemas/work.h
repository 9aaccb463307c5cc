#pragma once

// What each GPU executes and keeps for a matrix, hosted or shared.

#include "schemas/plan.h"

namespace canzona {

/// Fills in the work and the load of every shape.
void price_work(Plan& plan);

/// The floats of Muon's state for `rows` x `cols` of a matrix that is `wide` or not. A host has those of the
/// whole, and one more under hyperball.
int64_t muon_state_floats(const Settings& muon, int64_t rows, int64_t cols, bool wide, bool host);
/// Whether NorMuon keeps a statistic for each column of such a matrix, in place of each row.
bool normalizes_columns(const Settings& muon, bool wide);

/// Whether the shards can share a matrix: Muon's, at its own cost, with its long side cut over a whole host
/// group, and not a head that one of them holds whole.
bool can_share(const Plan& plan, const Buffer& buffer, int tensor, const ShardedTensor& sharded,
               const Matrix& matrix);

/// The state of a shard that holds `length` of the side along `axis`.
int64_t shared_state_bytes(const Plan& plan, const Matrix& matrix, Axis axis, int64_t length, bool host);

/// One GPU's part of a matrix's update.
struct Part {
  int gpu = 0;
  int64_t work = 0;
  int64_t load = 0;
  int64_t state_bytes = 0;
};
/// A shared matrix's core, and then each shard's long products. A hosted one has only the first part.
std::vector<Part> parts_of(const Plan& plan, const PlannedMatrix& matrix);

/// So much work of a matrix, in the unit of its load.
inline int64_t load_of(const Cost& cost, int64_t work) {
  return static_cast<int64_t>(__int128{work} * cost.load / cost.work);
}

/// Bytes of one run's sum and broadcast, for a matrix whose short side is `side`.
inline double run_bytes(int64_t side, Precision precision) {
  return static_cast<double>(side) * static_cast<double>(side + 1) / 2 *
         (precision == Precision::kFp32 ? 8 : 6);
}

}  // namespace canzona
