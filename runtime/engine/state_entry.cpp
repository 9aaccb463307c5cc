#include "runtime/engine/state_entry.h"

namespace canzona {

void list_by_element(const RankLayout& layout, const LocalMatrix& matrix, StateEntry entry,
                     std::vector<StateEntry>& entries) {
  const Matrix& piece = matrix.planned.matrix;
  if (piece.tile < 0 && piece.shard < 0) {
    entry.field = matrix.field(entry.field);
    return entries.push_back(std::move(entry));
  }
  const ShardedTensor sharded = layout.sharded(matrix.tensor());
  const Matrix uncut = sharded.uncut(piece);
  entry.field = LocalMatrix::field_of(sharded.matrix_name(uncut), entry.field);
  entry.total_rows = entry.model_rows = uncut.rows;
  entry.total_cols = uncut.cols;
  for (const Overlap& block : overlaps(sharded.matrix_region(piece), sharded.matrix_region(uncut))) {
    for (const Overlap& at : overlaps(rectangle(entry.row, entry.col, entry.rows, entry.cols),
                                      rectangle(block.a_row, block.a_col, block.rows, block.cols))) {
      StateEntry& listed = entries.emplace_back(entry);
      listed.row = block.b_row + at.b_row;
      listed.col = block.b_col + at.b_col;
      listed.rows = at.rows;
      listed.cols = at.cols;
      listed.data += at.a_row * entry.stride + at.a_col;
    }
  }
}

}  // namespace canzona
