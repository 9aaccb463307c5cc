#include "runtime/engine/owned_state.h"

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
    result.push_back({{{row, row + rows}}, {{col, col + cols}}});
    at += rows * cols;
  }
  return result;
}

}  // namespace

OwnedState::OwnedState(Session& session, const RankLayout& layout, const FlatBuffers& flat)
    : layout_(layout) {
  for (const LocalBucket& bucket : layout.buckets) {
    const auto floats = [&] { return session.allocate<float>(bucket.owned().size(), Session::Use::kState); };
    void* parameters = flat.parameter(bucket, bucket.owned().begin);
    Arrays& slice = slices_.emplace_back();
    slice.weights = bucket.dtype == DType::kFp32 ? Weights{static_cast<float*>(parameters), nullptr}
                                                 : Weights{floats(), static_cast<Bf16*>(parameters)};
    if (bucket.buffer->update == Update::kElementwise) {
      slice.exp_avg = floats();
      slice.exp_avg_sq = floats();
    }
  }
  std::vector<OwnedTile> tiles;
  for (const Update update : {Update::kElementwise, Update::kMatrix}) {
    elementwise_count_ = std::ssize(tiles);
    for (int t = 0; t < count_of(layout.tensors); ++t) {
      const LocalTensor& tensor = layout.tensors[t];
      if (!layout.holds(t) || layout.tensor(t).update != update) continue;
      const int counts = is_duplicate(t) ? 0 : 1;
      for (int64_t at = tensor.owned.begin; at < tensor.owned.end; at += kBlockElements) {
        const Arrays here = arrays(t, at);
        tiles.push_back({flat.gradient(layout.buckets[tensor.bucket], tensor.offset + at), here.weights,
                         here.exp_avg, here.exp_avg_sq,
                         static_cast<int>(std::min(kBlockElements, tensor.owned.end - at)), t, counts});
      }
    }
  }
  all_ = session.upload(tiles);
}

bool OwnedState::is_duplicate(int tensor) const {
  return layout_.sharded(tensor).copy_of(layout_.buckets[layout_.tensors[tensor].bucket].shard) > 0;
}

OwnedState::Arrays OwnedState::arrays(int tensor, int64_t at) const {
  const LocalTensor& local = layout_.tensors[tensor];
  const Arrays& slice = slices_[local.bucket];
  const int64_t offset = local.offset + at - layout_.buckets[local.bucket].slice.begin;
  if (slice.exp_avg == nullptr) return {slice.weights + offset};
  return {slice.weights + offset, slice.exp_avg + offset, slice.exp_avg_sq + offset};
}

Weights OwnedState::weights(int tensor, int64_t at) const { return arrays(tensor, at).weights; }

void OwnedState::list(std::vector<StateEntry>& entries) const {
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
    entry.duplicate = is_duplicate(t);
    for (const Overlap& block : overlaps(shard, whole)) {
      const Region in_shard{{{block.a_row, block.a_row + block.rows}},
                            {{block.a_col, block.a_col + block.cols}}};
      for (const Region& owned : rectangles(local.owned, width)) {
        for (const Overlap& piece : overlaps(in_shard, owned)) {
          entry.row = block.b_row + piece.a_row;
          entry.col = block.b_col + piece.a_col;
          entry.rows = piece.rows;
          entry.cols = piece.cols;
          const Arrays here = arrays(t, (block.a_row + piece.a_row) * width + block.a_col + piece.a_col);
          for (const auto& [field, data] : {std::pair{"master", here.weights.master},
                                            {"exp_avg", here.exp_avg},
                                            {"exp_avg_sq", here.exp_avg_sq}}) {
            entry.field = field;
            entry.data = data;
            entry.parameters = data == here.weights.master ? here.weights.parameters : nullptr;
            if (data != nullptr) entries.push_back(entry);
          }
        }
      }
    }
  }
}

}  // namespace canzona
