#pragma once

#include "runtime/in_place/spread.h"
#include "runtime/optimizers/optimizer.h"

namespace canzona {

/// Shards that stay where the trainer has them, with the same gradients on every replica. Each runs the
/// optimizer's intake on all that it holds, and gives the result to the matrices that its replica updates.
class ShardHoldings final : public Holdings {
 public:
  ShardHoldings(Session& its_session, const RankLayout& its_layout, const Controls& its_controls,
                Scalar its_wire, const Intake& intake);

  float* workplace(const ShardPiece& /*piece*/) const override { return nullptr; }
  void load(PassDraft& pass, const ShardPiece& piece, Pointer to, int64_t stride) override;
  void deliver(PassDraft& pass, const ShardPiece& piece, Pointer from, int64_t stride) override;
  bool keeps_micro_groups() const override { return true; }
  void take_in(Tiles<IntakeTile> tiles) const override;
  void delivered_until(int micro_group) override { spread_.send_until(micro_group); }

  const std::vector<HeldMatrix>& held() const { return held_; }
  Spread& spread() { return spread_; }
  /// Collective, before the matrices' updates.
  void absorb() const;
  /// The intake's state.
  void list(const TensorTable& table, std::vector<StateEntry>& entries) const;

 private:
  void add_radius(const LocalMatrix& matrix, float* radius) override {
    spread_.add_radius(index_of(matrix), radius);
  }

  const Intake& intake_;
  std::vector<HeldMatrix> held_;
  Spread spread_;
  Tiles<IntakeTile> tiles_;
  Tiles<TileRange> ranges_;  // of this replica's matrices
  double* tile_sums_;
  double* totals_;
  Transfer* add_up_;
};

}  // namespace canzona
