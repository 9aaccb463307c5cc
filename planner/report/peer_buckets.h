#pragma once

// The buckets of the methods that we compare with, at the prices of our own, and by the same rule: only the
// bucket at the front of each buffer has no pass to hide behind.

#include "planner/report/totals.h"

namespace canzona {

/// A rank's buckets on one grid. Reductions are native, in the gradient buffer's type.
class PeerBuckets {
 public:
  /// The plan must outlive it.
  PeerBuckets(const Plan& plan, const Grid& grid);

  /// Each takes a bucket for its types, and says whether it is at the front.
  void all_reduce(const RankBucket& local, int64_t numel, bool is_front);
  void scatter_and_gather(const RankBucket& local, int64_t numel, bool is_front);
  /// `owned` has each replica's elements. PyTorch makes one launch of a broadcast from each owner.
  void gather(const RankBucket& local, const std::vector<int64_t>& owned, bool is_front);

  BucketTime time;
  Footprint buffers;  // of all that was reduced

 private:
  void hold(const RankBucket& local, int64_t numel);
  void launch(double seconds, double bytes, bool is_front);
  double on_link(int64_t numel, DType dtype) const;

  Links links_;
  int replicas_;
};

}  // namespace canzona
