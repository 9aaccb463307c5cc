#pragma once

// How a rank's buckets lie in its two flat buffers, and how they travel between the replicas. The engine
// carries this out, and the planner prices it.

#include <span>

#include "schemas/plan.h"

namespace canzona {

struct RankBucket {
  const Buffer* buffer = nullptr;
  const Bucket* bucket = nullptr;
  int replicas = 1;
  int shard = 0;
  bool mirror = false;  // a copy of a tied tensor that another stage updates
  Span slice;           // this rank's
  DType dtype = DType::kFp32;
  DType gradient_dtype = DType::kFp32;
  int64_t padded_numel = 0;      // with the room that equal slices need
  int64_t parameter_offset = 0;  // bytes
  int64_t gradient_offset = 0;

  bool has_experts() const { return buffer->expert_rank != kDense; }
  /// What this rank updates.
  Span owned() const { return mirror ? Span{} : slice; }
};

struct RankBuffers {
  /// `dtype` is that of parameters that name none.
  RankBuffers(const Plan& plan, int rank, const Ties& ties, DType dtype);

  std::vector<RankBucket> buckets;  // in the order of their reductions, on which all ranks agree
  int64_t parameter_bytes = 0;
  int64_t gradient_bytes = 0;
};

/// From the end of the reductions to the end of a step, the gradient buffer holds nothing of use outside a
/// rank's own slices. The step's working memory goes there, as far as it fits.
class SpareRoom {
 public:
  SpareRoom() = default;
  explicit SpareRoom(const RankBuffers& buffers);

  /// Returns the offset in the buffer, a multiple of 256 bytes.
  std::optional<int64_t> take(int64_t bytes);

 private:
  std::vector<Span> gaps_;
};

/// Elements that one rank owns, and that travel in another's slice.
struct Move {
  int carrier, owner;
  Span span;  // of the bucket
};

/// A bucket, or a part of one, that travels in one collective.
struct Stretch {
  int bucket = 0;
  Span span;
  std::vector<int64_t> counts;  // of each replica's slice
  std::vector<Move> moves;
  /// Whether its slices cross in bf16, in an all-to-all, and are then added up in fp32.
  bool is_narrow = false;
};

/// The moves of some stretches, made at once, so that all ranks have something to send and to receive.
struct Regroup {
  std::vector<int> stretches;  // ascending
  int64_t busiest_bytes = 0;   // that any rank sends or receives
};

/// All that goes one way over one group, in the order of the reductions. Gathers go from the back.
struct Route {
  std::vector<Stretch> stretches;
  std::vector<Regroup> regroups;
};

/// Of the buckets with `experts`, or of the others.
Route route_gradients(const Plan& plan, const RankBuffers& buffers, bool experts, DType wire);
Route route_parameters(const Plan& plan, const RankBuffers& buffers, bool experts);

/// Narrow stretches take turns in two lanes of scratch, so that one is added up while the next travels.
struct Lane {
  int64_t outbox = 0;  // elements; only fp32 gradients need one
  int64_t inbox = 0;
};
std::array<Lane, 2> lanes_of(const Route& route, const RankBuffers& buffers);

}  // namespace canzona
