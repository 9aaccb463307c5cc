#include "runtime/engine/flat_holdings.h"

#include "runtime/engine/tiling.h"

namespace canzona {

std::vector<TensorMemory> allocate_slices(Session& session, const RankLayout& layout,
                                          const FlatBuffers& flat) {
  std::vector<TensorMemory> memory(layout.tensors.size());
  for (const RankBucket& bucket : layout.buckets) {
    const Span slice = bucket.owned();
    const auto floats = [&](bool needed) {
      return needed ? session.allocate<float>(slice.size(), Session::Use::kState) : nullptr;
    };
    void* parameters = flat.parameter(bucket, slice.begin).address;
    const Weights weights = bucket.dtype == DType::kFp32
                                ? Weights{static_cast<float*>(parameters), nullptr}
                                : Weights{floats(true), static_cast<Bf16*>(parameters)};
    const bool moments = bucket.buffer->update == Update::kElementwise;
    float* const exp_avg = floats(moments);
    float* const exp_avg_sq = floats(moments);
    for (const Slot& slot : bucket.bucket->slots) {
      const Span owned = layout.tensors[slot.tensor].owned;
      if (owned.size() == 0) continue;
      const int64_t at = slot.offset + owned.begin - slice.begin;
      memory[slot.tensor] = {.gradient = flat.gradient(bucket, slice.begin + at).address,
                             .is_bf16 = bucket.gradient_dtype == DType::kBf16 ? 1 : 0,
                             .spacing = 1,
                             .weights = weights + at,
                             .first_moment = moments ? exp_avg + at : nullptr,
                             .second_moment = moments ? exp_avg_sq + at : nullptr};
      if (!layout.tensor(slot.tensor).has_elementwise_parts()) continue;
      const int64_t numel = layout.sharded(slot.tensor).elementwise_numel(bucket.shard);
      memory[slot.tensor].first_moment = session.allocate<float>(numel, Session::Use::kState);
      memory[slot.tensor].part_second_moment = session.allocate<float>(numel, Session::Use::kState);
    }
  }
  return memory;
}

float* FlatHoldings::workplace(const ShardPiece& piece) const {
  const Pointer there = gradient(piece);
  return there.type == Scalar::kFp32 ? static_cast<float*>(there.address) : nullptr;
}

Pointer FlatHoldings::gradient(const ShardPiece& piece) const {
  const LocalTensor& tensor = layout.tensors[piece.matrix->tensor()];
  return flat_.gradient(layout.buckets[tensor.bucket], tensor.offset + piece.first());
}

void FlatHoldings::load(PassDraft& pass, const ShardPiece& piece, Pointer to, int64_t stride) {
  add_tiles(pass.copy, gradient(piece), piece.shard_cols, to, stride, piece.at.rows, piece.at.cols,
            piece.matrix->tensor());
}

void FlatHoldings::deliver(PassDraft& pass, const ShardPiece& piece, Pointer from, int64_t stride) {
  const int tensor = piece.matrix->tensor();
  const int64_t at = piece.first() - layout.tensors[tensor].owned.begin;
  if (!is_hyperball(*piece.matrix))
    return add_tiles(pass.apply, from, stride, at, piece.shard_cols, piece.at.rows, piece.at.cols, tensor);
  const Pointer kept = gradient(piece);
  add_tiles(pass.copy, from, stride, kept, piece.shard_cols, piece.at.rows, piece.at.cols, tensor);
  hyperball_.add(index_of(*piece.matrix), piece, at, kept, piece.shard_cols, !layout.is_duplicate(tensor));
}

void FlatHoldings::prepare_hyperball() {
  for (const LocalMatrix& matrix : layout.matrices) hyperball_.enrol(index_of(matrix), matrix.tensor());
  hyperball_.prepare();
  factors_ = session.allocate<BallFactors>(count_of(layout.matrices), Session::Use::kScratch);
}

void FlatHoldings::apply_hyperball() const {
  if (factors_ == nullptr) return;
  const Phase phase(session.device(), "apply", "hyperball");
  hyperball_.find_factors(controls, factors_);
  session.device().launch(ApplyDirections{hyperball_.tiles(), controls.tensors(), factors_});
}

}  // namespace canzona
