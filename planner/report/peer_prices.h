#pragma once

// What the methods that we compare with take for one matrix, launch by launch, at the prices of our own step.

#include "planner/estimate/updates.h"

namespace canzona {

class PeerPrices {
 public:
  /// The plan must outlive it.
  explicit PeerPrices(const Plan& plan);
  PeerPrices(const PeerPrices&) = delete;

  /// Whether Megatron runs with --muon-use-syrk: wherever it can, unless the standard iteration is asked for.
  bool uses_syrk() const { return uses_syrk_; }
  /// Of an element of a Gram matrix.
  double gram_bytes() const { return arithmetic_ == Arithmetic::kHalf ? 2 : 4; }

  /// The passes over a shard of a tensor, before and after the update of its matrices.
  double shard_seconds(int64_t numel, bool has_master) const;
  /// Newton-Schulz as emerging-optimizers runs it, on X with `side` rows, whichever side that is.
  double iteration_seconds(int64_t side, int64_t other, bool syrk) const;
  /// A whole matrix under any optimizer. Shampoo and SOAP take as long as ours.
  double update_seconds(int tensor, const Matrix& matrix, bool syrk);
  /// Of one whole matrix: its gradient and its direction in fp32, and as much as our update takes.
  double scratch_bytes(const Matrix& matrix) const;

 private:
  const Plan& plan_;
  Problem problem_;
  Arithmetic arithmetic_;
  bool uses_syrk_;
  UpdatePrices refreshing_, plain_;
};

}  // namespace canzona
