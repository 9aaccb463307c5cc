#pragma once

#include <map>

#include "runtime/engine/holdings.h"

namespace canzona {

/// Hyperball needs sums over all of a matrix's shards before any weight moves. This finds the factors of some
/// matrices, with one exchange, once their directions have all arrived. A matrix goes by its place among
/// those.
class Hyperball {
 public:
  explicit Hyperball(Session& session) : session_(session) {}

  /// On all ranks of the host group.
  void enrol(int place, int tensor) { balls_[place] = {0, 0, balls_[place].radius, tensor, place}; }
  void add_radius(int place, float* radius) { balls_[place].radius = radius; }
  /// `at` is the piece's first element in the tensor table. `counts` is false if a lower shard has the same.
  void add(int place, const ShardPiece& piece, int64_t at, Pointer direction, int64_t stride, bool counts);
  bool is_used() const { return !tiles_.empty() || !balls_.empty(); }
  void prepare();

  void find_factors(const Controls& controls, BallFactors* factors) const;
  /// All that were added.
  Tiles<ApplyTile> tiles() const { return all_; }

 private:
  Session& session_;
  std::map<std::pair<bool, int>, std::vector<ApplyTile>> tiles_;  // by whether they are copies, and place
  std::map<int, Ball> balls_;
  Tiles<ApplyTile> all_;  // those that count come first
  int64_t counted_ = 0;
  Tiles<Ball> device_balls_;
  double* tile_sums_ = nullptr;
  GroupSum totals_;
};

}  // namespace canzona
