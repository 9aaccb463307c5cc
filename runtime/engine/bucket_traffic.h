#pragma once

#include "runtime/engine/layout.h"
#include "runtime/engine/session.h"

namespace canzona {

/// The rank's two flat buffers, and the types in which gradients travel over DP, and matrices over TP.
struct FlatBuffers {
  char* parameters = nullptr;
  float* gradients = nullptr;
  Scalar wire = Scalar::kFp32;
  Scalar tp_wire = Scalar::kFp32;

  float* gradient(const LocalBucket& bucket, int64_t at = 0) const {
    return gradients + bucket.gradient_offset + at;
  }
  char* parameter(const LocalBucket& bucket, int64_t at = 0) const {
    return parameters + bucket.parameter_offset + at * bytes_of(bucket.dtype);
  }
};

/// Moves gradients to their owners and parameters back, bucket by bucket, in the same order on all ranks.
class BucketTraffic {
 public:
  BucketTraffic(Session& session, const RankLayout& layout, const FlatBuffers& flat, int gathers_ahead);
  BucketTraffic(const BucketTraffic&) = delete;
  ~BucketTraffic();

  /// Starts every reduction that this completes, once any gradient is `ready` and not just absent.
  void mark(int tensor, bool ready);
  bool any_ready() const { return any_ready_; }
  void forget_marks();
  bool any_marked() const { return marks_ > 0; }
  /// Reduces what is left, waits, and forgets the marks.
  void finish_reductions();
  /// Adds the other stages' sums of tied gradients to the owner's.
  void reduce_tied();
  /// Keeps only the sums that this rank holds, so that a second reduction counts everything once.
  void zero_foreign_slices();

  /// Of all buckets, or of those that are `wanted`.
  void start_gathers(const std::function<bool(int)>& wanted = {});
  void await_gather(int bucket);
  void await_gathers();

 private:
  struct Lane {
    Transfer* reduce = nullptr;
    Transfer* gather = nullptr;
    Transfer* reduce_tied = nullptr;
    Transfer* gather_tied = nullptr;
    Tiles<CopyTile> to_wire;
    Tiles<CopyTile> from_wire;
    int marked = 0;
    bool gather_is_due = false;
  };
  Lane make_lane(int index);
  void start_next();
  void start_gathers_down_to(int bucket);

  Session& session_;
  const RankLayout& layout_;
  FlatBuffers flat_;
  std::vector<Lane> lanes_;
  std::vector<bool> marked_;
  int marks_ = 0;
  bool any_ready_ = false;
  int started_ = 0;
  int gathers_ahead_;
  int gathered_from_ = 0;  // no gather of this bucket or a higher one is due
};

}  // namespace canzona
