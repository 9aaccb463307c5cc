#include "runtime/engine/bucket_traffic.h"

#include <algorithm>

namespace canzona {

BucketTraffic::BucketTraffic(Session& session, const RankLayout& layout, const FlatBuffers& flat,
                             int gathers_ahead)
    : session_(session),
      layout_(layout),
      flat_(flat),
      gather_is_due_(layout.buckets.size()),
      marked_(layout.tensors.size()),
      gathers_ahead_(std::min(gathers_ahead, count_of(layout.buckets))) {
  for (const canzona_group group : {CANZONA_DATA, CANZONA_EXPERT_DATA}) {
    reductions_.emplace_back(session, layout, flat, group);
    gathers_.emplace_back(session, layout, flat, group);
  }
  for (int index = 0; index < count_of(layout.buckets); ++index) buckets_.push_back(prepare_ties(index));
  for (int index = count_of(buckets_) - 1; index >= 0; --index) {
    std::vector<int>& line = lines_[route_of(index)].buckets;
    buckets_[index].place = count_of(line);
    line.push_back(index);
  }
}

/// Peers may be waiting for gathers that this rank has not started.
BucketTraffic::~BucketTraffic() {
  try {
    if (!session_.has_failed() && !session_.has_given_up()) start_first_gathers(count_of(buckets_));
  } catch (const std::exception&) {
    return;  // the session has noted it, and cancels the rest
  }
}

/// Every stage cuts its copy alike, so each owner deals with its counterparts alone.
BucketTraffic::Progress BucketTraffic::prepare_ties(int index) {
  const RankBucket& bucket = layout_.buckets[index];
  const Span slice = bucket.slice;
  if (!bucket.buffer->tied || slice.size() == 0) return {};
  std::vector<int64_t> counts;
  for (const int rank : layout_.groups.members[CANZONA_TIED])
    counts.push_back(layout_.plan->topology.stage_of(rank) == bucket.buffer->stage ? slice.size() : 0);
  const auto prepare = [&](canzona_collective_kind kind, Pointer data, std::string_view what) {
    return &session_.prepare(kind, CANZONA_TIED, transport_dtype(data.type), data.address, counts,
                             fmt::format("tied {} of bucket {}", what, index));
  };
  const Progress ties{prepare(CANZONA_REDUCE_SCATTER, flat_.gradient(bucket, slice.begin), "reduce"),
                      prepare(CANZONA_ALL_GATHER, flat_.parameter(bucket, slice.begin), "broadcast")};
  carry_parameters(*ties.gather_tied, flat_, bucket);
  return ties;
}

void BucketTraffic::mark(int tensor, bool ready) {
  if (marked_[tensor]) {
    fail(Fault::kOrder,
         "the gradient of \"{}\" was already marked in this step; mark it after the last micro-batch only",
         printable(layout_.tensor(tensor).name));
  }
  marked_[tensor] = true;
  ++marks_;
  ++buckets_[layout_.tensors[tensor].bucket].marked;
  any_ready_ |= ready;
  while (any_ready_ && started_ < count_of(buckets_) &&
         buckets_[started_].marked == count_of(layout_.buckets[started_].bucket->slots))
    start_next();
}

void BucketTraffic::start_next() {
  reductions_[route_of(started_)].start(started_);
  ++started_;
}

void BucketTraffic::finish_reductions() {
  while (started_ < count_of(buckets_)) start_next();
  for (Reductions& route : reductions_) route.start_rest();
  for (Reductions& route : reductions_) route.finish();
  forget_marks();
}

void BucketTraffic::forget_marks() {
  for (Progress& bucket : buckets_) bucket.marked = 0;
  any_ready_ = false;
  marked_.assign(marked_.size(), false);
  marks_ = started_ = 0;
}

void BucketTraffic::reduce_tied() {
  for (const Progress& bucket : buckets_) {
    if (bucket.reduce_tied == nullptr) continue;
    session_.start(*bucket.reduce_tied);
    session_.await(*bucket.reduce_tied);
  }
}

void BucketTraffic::zero(const RankBucket& bucket, Span span) {
  session_.device().zero(flat_.gradient(bucket, span.begin).address,
                         span.size() * bytes_of(bucket.gradient_dtype));
}

void BucketTraffic::zero_mirrors() {
  for (const RankBucket& bucket : layout_.buckets) {
    if (bucket.mirror) zero(bucket, bucket.slice);
  }
}

void BucketTraffic::zero_foreign_slices() {
  for (const RankBucket& bucket : layout_.buckets) {
    zero(bucket, {0, bucket.slice.begin});
    zero(bucket, {bucket.slice.end, bucket.padded_numel});
  }
}

void BucketTraffic::start_gathers(const std::function<bool(int)>& wanted) {
  for (int bucket = count_of(buckets_) - 1; bucket >= 0; --bucket) {
    gather_is_due_[bucket] = !wanted || wanted(bucket);
    Transfer* const tied = buckets_[bucket].gather_tied;
    if (tied == nullptr || !gather_is_due_[bucket]) continue;
    session_.start(*tied);
    session_.await(*tied);
  }
  for (Gathers& route : gathers_) route.begin(gather_is_due_);
  for (Line& line : lines_) line.started = 0;
  start_first_gathers(gathers_ahead_ > 0 ? gathers_ahead_ : count_of(buckets_));
}

/// So many of each route, in forward order.
void BucketTraffic::start_first_gathers(int count) {
  for (int bucket = count_of(buckets_) - 1; bucket >= 0; --bucket)
    start_gathers_through(route_of(bucket), std::min(count, buckets_[bucket].place + 1));
}

void BucketTraffic::start_gathers_through(int route, int count) {
  for (Line& line = lines_[route]; line.started < std::min(count, count_of(line.buckets));) {
    if (const int bucket = line.buckets[line.started++]; gather_is_due_[bucket])
      gathers_[route].start(bucket);
  }
}

void BucketTraffic::await_gather(int bucket) {
  start_gathers_through(route_of(bucket), buckets_[bucket].place + 1 + gathers_ahead_);
  gathers_[route_of(bucket)].await(bucket);
  gather_is_due_[bucket] = false;
}

void BucketTraffic::await_gathers() {
  for (int bucket = count_of(buckets_) - 1; bucket >= 0; --bucket) await_gather(bucket);
}

}  // namespace canzona
