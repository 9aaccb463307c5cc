#pragma once

#include "runtime/engine/flat_buffers.h"
#include "runtime/engine/hyperball.h"

namespace canzona {

/// Allocates the master weights and AdamW moments of the slices that this rank owns, for a TensorTable.
std::vector<TensorMemory> allocate_slices(Session& session, const RankLayout& layout,
                                          const FlatBuffers& flat);

/// Tensors in the flat buffers. An update may use its gradient up.
class FlatHoldings final : public Holdings {
 public:
  FlatHoldings(Session& its_session, const RankLayout& its_layout, const Controls& its_controls,
               const FlatBuffers& flat)
      : Holdings(its_session, its_layout, its_controls, flat.tp_wire, Session::Use::kState),
        flat_(flat),
        hyperball_(its_session) {}

  float* workplace(const ShardPiece& piece) const override;
  void load(PassDraft& pass, const ShardPiece& piece, Pointer to, int64_t stride) override;
  void deliver(PassDraft& pass, const ShardPiece& piece, Pointer from, int64_t stride) override;

  // Under hyperball the directions wait in place of the gradients, until the end of the step.
  bool uses_hyperball() const { return hyperball_.is_used(); }
  /// On every rank, once any has a use for it.
  void prepare_hyperball();
  void apply_hyperball() const;

 private:
  Pointer gradient(const ShardPiece& piece) const;
  void add_radius(const LocalMatrix& matrix, float* radius) override {
    hyperball_.add_radius(index_of(matrix), radius);
  }

  FlatBuffers flat_;
  Hyperball hyperball_;
  BallFactors* factors_ = nullptr;
};

}  // namespace canzona
