#pragma once

#include <map>

#include "runtime/in_place/held_matrices.h"
#include "runtime/optimizers/optimizer.h"

namespace canzona {

/// State with a value for each row, column or matrix. The trainer keeps it whole on every rank, as a tensor's
/// second moment and its radii, matrix after matrix. Those who update a matrix work on a copy.
class SmallState {
 public:
  /// `holdings` has the copies by now.
  SmallState(const Holdings& holdings, const std::vector<HeldMatrix>& held, const Optimizer& optimizer);
  SmallState(const SmallState&) = delete;

  /// The floats of a tensor's second moment, and of its radii.
  std::array<int64_t, 2> sizes(int tensor) const { return sizes_[tensor]; }
  void list(const TensorTable& table, std::vector<StateEntry>& entries) const;

  void lend() const;
  /// Collective.
  void take_back() const;

 private:
  struct Array {
    int64_t rows, cols, at;
    int is_radius;
    int64_t merged_at;
  };

  const Holdings& holdings_;
  std::map<std::pair<int, std::string>, Array> arrays_;  // by tensor and field
  std::vector<std::array<int64_t, 2>> sizes_;
  int64_t floats_ = 0;
  float* merged_ = nullptr;  // all arrays, with zeros for those of other ranks until the sums
  Tiles<StateTile> copies_, results_;
  Tiles<CopyTile> merge_;
  std::vector<Transfer*> sums_;
};

}  // namespace canzona
