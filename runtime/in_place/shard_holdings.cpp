#include "runtime/in_place/shard_holdings.h"

#include "runtime/engine/tiling.h"

namespace canzona {

ShardHoldings::ShardHoldings(Session& its_session, const RankLayout& its_layout, const Controls& its_controls,
                             Scalar its_wire, const Intake& intake)
    : Holdings(its_session, its_layout, its_controls, its_wire, Session::Use::kWork),
      intake_(intake),
      held_(held_matrices(layout)),
      spread_(*this, held_) {
  std::vector<IntakeTile> tiles;
  std::vector<TileRange> ranges;
  const Pointer nowhere{&tiles_};  // absorbing writes nothing
  for (const HeldMatrix& m : held_) {
    const int64_t first = std::ssize(tiles);
    for (const Overlap& at : m.overlaps)
      add_tiles(tiles, m.piece(at).first(), m.shard_cols, nowhere, at.cols, at.rows, at.cols,
                m.matrix.tensor());
    if (ranges.size() < layout.matrices.size())
      ranges.push_back({first, layout.is_duplicate(m.matrix.tensor()) ? 0 : std::ssize(tiles) - first});
  }
  tiles_ = session.upload(tiles);
  ranges_ = session.upload(ranges);
  tile_sums_ = session.allocate<double>(Intake::kSums * tiles_.count, Session::Use::kScratch);
  totals_ = session.allocate<double>(Intake::kSums * ranges_.count, Session::Use::kScratch);
  add_up_ = &session.prepare(CANZONA_ALL_REDUCE, CANZONA_TENSOR, CANZONA_FP64, totals_,
                             {Intake::kSums * ranges_.count}, "all-reduce of the matrices' norms");
  add_up_->needed &= ranges_.count > 0;
}

void ShardHoldings::load(PassDraft& pass, const ShardPiece& piece, Pointer to, int64_t stride) {
  add_tiles(pass.intake, piece.first(), piece.shard_cols, to, stride, piece.at.rows, piece.at.cols,
            piece.matrix->tensor(), index_of(*piece.matrix));
}

void ShardHoldings::deliver(PassDraft& pass, const ShardPiece& piece, Pointer from, int64_t stride) {
  const Overlap& at = piece.at;
  const int tensor = piece.matrix->tensor();
  if (const int matrix = index_of(*piece.matrix); spread_.takes(matrix)) {
    add_tiles(pass.copy, from, stride, spread_.outbox(matrix, at), at.cols, at.rows, at.cols, tensor);
  } else {
    add_tiles(pass.apply, from, stride, piece.first(), piece.shard_cols, at.rows, at.cols, tensor);
  }
}

void ShardHoldings::absorb() const {
  Device& device = session.device();
  const Phase phase(device, "update", "intake");
  intake_.absorb(device, tiles_, controls.tensors(), tile_sums_);
  device.launch(SumRanges{ranges_, tile_sums_, tiles_.count, Intake::kSums, totals_});
  session.start(*add_up_);
  session.await(*add_up_);
}

void ShardHoldings::take_in(Tiles<IntakeTile> tiles) const {
  intake_.write(session.device(), tiles, controls.tensors(), totals_);
}

void ShardHoldings::list(const TensorTable& table, std::vector<StateEntry>& entries) const {
  for (const HeldMatrix& m : held_) {
    const Matrix& whole = m.matrix.planned.matrix;
    const int tensor = m.matrix.tensor();
    for (const Overlap& at : m.overlaps) {
      list_by_element(layout, m.matrix,
                      {tensor, intake_.field(), whole.rows, whole.cols, at.b_row, at.b_col, at.rows, at.cols,
                       table[tensor].first_moment + m.piece(at).first(), m.shard_cols, whole.rows},
                      entries);
    }
  }
}

}  // namespace canzona
