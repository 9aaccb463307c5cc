#include "runtime/engine/tensor_table.h"

#include <algorithm>

namespace canzona {
namespace {

/// A run of a row-major array as at most three rectangles: the end of a row, whole rows, and the start of a
/// row.
std::vector<Region> rectangles(Span run, int64_t width) {
  std::vector<Region> result;
  for (int64_t at = run.begin; at < run.end;) {
    const int64_t row = at / width;
    const int64_t col = at % width;
    const int64_t rows = col == 0 ? std::max<int64_t>(1, (run.end - at) / width) : 1;
    const int64_t cols = std::min(width - col, run.end - at);
    result.push_back(rectangle(row, col, rows, cols));
    at += rows * cols;
  }
  return result;
}

}  // namespace

TensorTable::TensorTable(Session& session, const RankLayout& layout, bool counts_in_norm, bool packs_parts)
    : session_(session),
      layout_(layout),
      memory_(layout.tensors.size()),
      device_(session.allocate<TensorMemory>(count_of(memory_), Session::Use::kScratch)) {
  std::vector<OwnedTile> tiles;
  for (const Update update : {Update::kElementwise, Update::kMatrix}) {
    elementwise_count_ = std::ssize(tiles);
    for (int t = 0; t < count_of(layout.tensors); ++t) {
      if (!layout.holds(t) || layout.tensor(t).update != update) continue;
      const int counts = counts_in_norm && !layout.is_duplicate(t) ? 1 : 0;
      const int64_t owned = layout.tensors[t].owned.size();
      for (int64_t at = 0; at < owned; at += kBlockElements)
        tiles.push_back({at, static_cast<int>(std::min(kBlockElements, owned - at)), t, counts});
    }
  }
  all_ = session.upload(std::exchange(tiles, {}));
  std::vector<int64_t> moments;
  for (int t = 0; t < count_of(layout.tensors); ++t) {
    if (layout.holds(t) && layout.tensors[t].owned.size() > 0 && layout.tensor(t).has_elementwise_parts())
      add_parts(t, packs_parts, tiles, moments);
  }
  part_tiles_ = session.upload(tiles);
  part_moments_ = session.upload(moments).first;
}

/// Such a tensor has a single owner.
void TensorTable::add_parts(int tensor, bool packs, std::vector<OwnedTile>& tiles,
                            std::vector<int64_t>& moments) {
  const ShardedTensor sharded = layout_.sharded(tensor);
  const Region shard = sharded.shard_region(layout_.buckets[layout_.tensors[tensor].bucket].shard);
  const int64_t width = total_size(shard.cols);
  int64_t packed = 0;
  for (const Matrix& part : sharded.elementwise_parts()) {
    for (const Overlap& at : overlaps(shard, sharded.matrix_region(part))) {
      const int64_t first = at.a_row * width + at.a_col;
      const PartPiece& piece =
          parts_.emplace_back(PartPiece{tensor, part, at, packs ? packed : first, packs ? at.cols : width});
      packed += at.rows * at.cols;
      const int64_t height = at.cols == width ? at.rows : 1;  // of a run with no gap
      for (int64_t row = 0; row < at.rows; row += height) {
        for (int64_t done = 0; done < height * at.cols; done += kBlockElements) {
          tiles.push_back({first + row * width + done,
                           static_cast<int>(std::min(kBlockElements, height * at.cols - done)), tensor, 0});
          moments.push_back(piece.moment + row * piece.stride + done);
        }
      }
    }
  }
}

void TensorTable::set(std::vector<TensorMemory> memory) {
  session_.write_words(device_, memory.data(), memory.size() * sizeof(TensorMemory), memory_.data());
  memory_ = std::move(memory);
}

void TensorTable::list(std::vector<StateEntry>& entries, const std::function<bool(int)>& has_squares) const {
  for (const auto& [t, part, at, moment, stride] : parts_) {
    for (const auto& [field, data] :
         {std::pair{"exp_avg", memory_[t].first_moment},
          {"exp_avg_sq", has_squares(t) ? memory_[t].part_second_moment : nullptr}}) {
      if (data == nullptr) continue;
      entries.push_back({t, LocalMatrix::field_of(layout_.sharded(t).matrix_name(part), field), part.rows,
                         part.cols, at.b_row, at.b_col, at.rows, at.cols, data + moment, stride, part.rows,
                         layout_.is_duplicate(t)});
    }
  }
  for (int t = 0; t < count_of(layout_.tensors); ++t) {
    const LocalTensor& local = layout_.tensors[t];
    if (!layout_.holds(t) || local.owned.size() == 0) continue;
    const ShardedTensor sharded = layout_.sharded(t);
    const Region shard = sharded.shard_region(layout_.buckets[local.bucket].shard);
    const Region whole = sharded.whole();
    const int64_t width = total_size(shard.cols);
    StateEntry entry{.tensor = t,
                     .total_rows = total_size(whole.rows),
                     .total_cols = total_size(whole.cols),
                     .stride = width};
    entry.model_rows = layout_.tensor(t).numel() / entry.total_cols;
    entry.duplicate = layout_.is_duplicate(t);
    const TensorMemory& memory = memory_[t];
    const bool moments = layout_.tensor(t).update == Update::kElementwise;
    for (const Overlap& block : overlaps(shard, whole)) {
      const Region in_shard = rectangle(block.a_row, block.a_col, block.rows, block.cols);
      for (const Region& owned : rectangles(local.owned, width)) {
        for (const Overlap& piece : overlaps(in_shard, owned)) {
          entry.row = block.b_row + piece.a_row;
          entry.col = block.b_col + piece.a_col;
          entry.rows = piece.rows;
          entry.cols = piece.cols;
          const int64_t at =
              (block.a_row + piece.a_row) * width + block.a_col + piece.a_col - local.owned.begin;
          for (const auto& [field, data] :
               {std::pair{"master", memory.weights.master},
                {"exp_avg", moments ? memory.first_moment : nullptr},
                {"exp_avg_sq", moments && has_squares(t) ? memory.second_moment : nullptr}}) {
            if (data == nullptr) continue;
            entry.field = field;
            entry.data = data + at;
            entry.parameters = data == memory.weights.master ? (memory.weights + at).parameters : nullptr;
            entries.push_back(entry);
          }
        }
      }
    }
  }
}

}  // namespace canzona
