#pragma once

// How directions reach the weights.

#include <map>

#include "runtime/engine/controls.h"
#include "runtime/engine/owned_state.h"

namespace canzona {

/// A rectangle of this rank's shard of a tensor.
struct ShardPiece {
  const LocalMatrix* matrix;
  Overlap at;  // `a` is the shard, and `b` the matrix
  int64_t shard_cols;
};

/// Directions that arrive together.
struct Delivery {
  Tiles<ApplyTile> apply;
  Tiles<CopyTile> keep;  // under hyperball, in place of the gradients

  void run(Device& device, const Controls& controls) const {
    device.launch(ApplyDirections{apply, controls.device()});
    device.launch(CopyTiles{keep, nullptr});
  }
};

/// Hyperball needs sums over all of a matrix's shards before any weight moves, so it updates them all at the
/// end of the step, after one exchange.
class Hyperball {
 public:
  Hyperball(Session& session, const RankLayout& layout) : session_(session), layout_(layout) {}

  /// `counts` is false if a lower shard has the same elements.
  void add(const ShardPiece& piece, Pointer direction, Weights weights, bool counts);
  void add_radius(const LocalMatrix& matrix, float* radius) { radii_[index_of(matrix)] = radius; }
  bool is_used() const { return !tiles_.empty() || !radii_.empty(); }
  /// On every rank, once any has a use for it.
  void prepare();
  void run(const Controls& controls, const OwnedState& owned) const;

 private:
  int index_of(const LocalMatrix& matrix) const {
    return static_cast<int>(&matrix - layout_.matrices.data());
  }

  Session& session_;
  const RankLayout& layout_;
  std::map<std::pair<bool, int>, std::vector<ApplyTile>> tiles_;  // by whether they are copies, and matrix
  std::map<int, float*> radii_;
  Tiles<ApplyTile> all_;  // those that count come first
  int64_t counted_ = 0;
  Tiles<Ball> balls_;
  double* tile_sums_ = nullptr;
  TensorControl* factors_ = nullptr;
  GroupSum totals_;
};

/// What the schedules of hosted and of shared matrices are built from.
struct Resources {
  Session& session;
  const RankLayout& layout;
  const FlatBuffers& flat;
  const OwnedState& owned;
  const Controls& controls;
  Hyperball& hyperball;
  std::vector<StateEntry>& state;

  float* gradient(const ShardPiece& piece) const;
  bool is_hyperball(const LocalMatrix& matrix) const {
    return controls.decays_by(controls.group_of(matrix.tensor()), "hyperball");
  }
  /// On a matrix's host: the state that the engine itself keeps.
  void add_host_state(const LocalMatrix& matrix) const;
};

class DeliveryBuilder {
 public:
  explicit DeliveryBuilder(const Resources& resources) : resources_(resources) {}
  void add(const ShardPiece& piece, Pointer from, int64_t from_stride);
  Delivery finish() const { return {resources_.session.upload(apply_), resources_.session.upload(keep_)}; }

 private:
  const Resources& resources_;
  std::vector<ApplyTile> apply_;
  std::vector<CopyTile> keep_;
};

}  // namespace canzona
