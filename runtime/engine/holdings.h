#pragma once

// The seam between the schedules of the matrices and the two ways of holding tensors.

#include "runtime/engine/controls.h"

namespace canzona {

/// A rectangle of this rank's shard of a tensor.
struct ShardPiece {
  const LocalMatrix* matrix;
  Overlap at;  // `a` is the shard, and `b` the matrix
  int64_t shard_cols;

  int64_t first() const { return at.a_row * shard_cols + at.a_col; }
};

/// Elements that move at one point of a step, with a launch for each kind that it has.
struct Pass {
  Tiles<CopyTile> copy;
  Tiles<IntakeTile> intake;
  Tiles<ApplyTile> apply;
};

struct PassDraft {
  std::vector<CopyTile> copy;
  std::vector<IntakeTile> intake;
  std::vector<ApplyTile> apply;

  Pass upload(Session& session) const {
    return {session.upload(copy), session.upload(intake), session.upload(apply)};
  }
};

/// Where a matrix's input comes from, and where its direction goes.
class Holdings {
 public:
  Holdings(Session& its_session, const RankLayout& its_layout, const Controls& its_controls, Scalar its_wire,
           Session::Use its_state_use)
      : session(its_session),
        layout(its_layout),
        controls(its_controls),
        wire(its_wire),
        state_use(its_state_use) {}
  Holdings(const Holdings&) = delete;
  virtual ~Holdings() = default;

  Session& session;
  const RankLayout& layout;
  const Controls& controls;
  const Scalar wire;  // between shards and hosts
  const Session::Use state_use;
  std::vector<StateEntry> state;  // of the matrices, which the schedules allocate

  /// The piece's fp32 gradient if the update may overwrite it, or else null.
  virtual float* workplace(const ShardPiece& piece) const = 0;
  virtual void load(PassDraft& pass, const ShardPiece& piece, Pointer to, int64_t stride) = 0;
  virtual void deliver(PassDraft& pass, const ShardPiece& piece, Pointer from, int64_t stride) = 0;
  /// Whether the directions must be delivered in the plan's micro-groups, even where nothing is exchanged.
  virtual bool keeps_micro_groups() const { return false; }

  // During a step.
  virtual void take_in(Tiles<IntakeTile> /*tiles*/) const {}
  /// All micro-groups below this one are delivered. Of the later ones, only this one may have begun.
  virtual void delivered_until(int /*micro_group*/) {}

  bool is_hyperball(const LocalMatrix& matrix) const {
    return controls.decays_by(controls.group_of(matrix.tensor()), "hyperball");
  }
  /// On a matrix's host: the state that the engine itself keeps.
  void add_host_state(const LocalMatrix& matrix) {
    if (!is_hyperball(matrix)) return;
    auto* radius = session.allocate<float>(1, state_use);
    state.push_back({matrix.tensor(), matrix.field("radius"), 1, 1, 0, 0, 1, 1, radius, 1, 1});
    add_radius(matrix, radius);
  }

 protected:
  virtual void add_radius(const LocalMatrix& matrix, float* radius) = 0;
  int index_of(const LocalMatrix& matrix) const { return static_cast<int>(&matrix - layout.matrices.data()); }
};

}  // namespace canzona
