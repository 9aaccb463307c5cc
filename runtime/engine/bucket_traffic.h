#pragma once

#include "runtime/engine/routes.h"

namespace canzona {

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
  /// After that, so that a second such sum counts everything once.
  void zero_mirrors();
  /// Keeps only the sums that this rank holds, so that a second reduction counts everything once.
  void zero_foreign_slices();

  /// Of all buckets, or of those that are `wanted`.
  void start_gathers(const std::function<bool(int)>& wanted = {});
  void await_gather(int bucket);
  void await_gathers();
  /// Whether any that is due has not been awaited.
  bool any_gathering() const { return std::ranges::count(gather_is_due_, true) > 0; }

 private:
  struct Progress {
    Transfer* reduce_tied = nullptr;
    Transfer* gather_tied = nullptr;
    int marked = 0;
    int place = 0;  // in its Line
  };
  /// A route's buckets, in forward order. Expert ranks differ in their number of buckets, so only a count
  /// within one route puts a gather at the same point of the forward pass on all its members.
  struct Line {
    std::vector<int> buckets;
    int started = 0;
  };
  Progress prepare_ties(int index);
  /// The place of a bucket's group in reductions_ and gathers_.
  int route_of(int bucket) const { return layout_.buckets[bucket].has_experts() ? 1 : 0; }
  void zero(const RankBucket& bucket, Span span);
  void start_next();
  void start_gathers_through(int route, int count);
  void start_first_gathers(int count);

  Session& session_;
  const RankLayout& layout_;
  FlatBuffers flat_;
  std::vector<Reductions> reductions_;
  std::vector<Gathers> gathers_;
  std::vector<Progress> buckets_;
  std::vector<bool> gather_is_due_;
  std::vector<bool> marked_;
  int marks_ = 0;
  bool any_ready_ = false;
  int started_ = 0;
  int gathers_ahead_;
  std::array<Line, 2> lines_;
};

}  // namespace canzona
