#include "runtime/engine/bucket_traffic.h"

#include <algorithm>

#include "runtime/engine/tiling.h"

namespace canzona {

BucketTraffic::BucketTraffic(Session& session, const RankLayout& layout, const FlatBuffers& flat,
                             int gathers_ahead)
    : session_(session),
      layout_(layout),
      flat_(flat),
      marked_(layout.tensors.size()),
      gathers_ahead_(gathers_ahead) {
  for (int index = 0; index < count_of(layout.buckets); ++index) lanes_.push_back(make_lane(index));
}

/// Peers may be waiting for gathers that this rank has not started.
BucketTraffic::~BucketTraffic() {
  try {
    if (!session_.has_failed()) start_gathers_down_to(0);
  } catch (const std::exception&) {
    return;  // the session has noted it, and cancels the rest
  }
}

BucketTraffic::Lane BucketTraffic::make_lane(int index) {
  const LocalBucket& bucket = layout_.buckets[index];
  const canzona_dtype dtype = public_dtype(bucket.dtype);
  const Pointer gradients{flat_.gradient(bucket)};
  const Span slice = bucket.slice;
  Lane lane;
  Pointer wire = gradients;
  if (flat_.wire != Scalar::kFp32 && layout_.groups.size(bucket.group) > 1) {
    wire = {session_.allocate<Bf16>(bucket.bucket->numel, Session::Use::kScratch), flat_.wire};
    const auto copy = [&](Pointer from, Pointer to, Span span) {
      std::vector<CopyTile> tiles;
      add_tiles(tiles, from + span.begin, 0, to + span.begin, 0, 1, span.size(), 0);
      return session_.upload(tiles);
    };
    lane.to_wire = copy(gradients, wire, {0, bucket.bucket->numel});
    lane.from_wire = copy(wire, gradients, slice);
  }
  lane.reduce =
      &session_.prepare(CANZONA_REDUCE_SCATTER, bucket.group, transport_dtype(flat_.wire), wire.address,
                        bucket.slice_numel, fmt::format("reduce-scatter of bucket {}", index));
  lane.gather = &session_.prepare(CANZONA_ALL_GATHER, bucket.group, dtype, flat_.parameter(bucket),
                                  bucket.slice_numel, fmt::format("all-gather of bucket {}", index));
  lane.gather->rehearsal = gradients.address;
  if (bucket.buffer->tied && slice.size() > 0) {
    // Every stage cuts its copy alike, so each owner deals with its counterparts alone.
    std::vector<int64_t> counts;
    for (const int rank : layout_.groups.members[CANZONA_TIED]) {
      counts.push_back(layout_.plan->topology.stage_of(rank) == bucket.buffer->stage ? slice.size() : 0);
    }
    lane.reduce_tied = &session_.prepare(CANZONA_REDUCE_SCATTER, CANZONA_TIED, CANZONA_FP32,
                                         flat_.gradient(bucket, slice.begin), counts,
                                         fmt::format("tied reduce of bucket {}", index));
    lane.gather_tied =
        &session_.prepare(CANZONA_ALL_GATHER, CANZONA_TIED, dtype, flat_.parameter(bucket, slice.begin),
                          counts, fmt::format("tied broadcast of bucket {}", index));
    lane.gather_tied->rehearsal = flat_.gradient(bucket, slice.begin);
  }
  return lane;
}

void BucketTraffic::mark(int tensor, bool ready) {
  if (marked_[tensor]) {
    fail(Fault::kOrder,
         "the gradient of \"{}\" was already marked in this step; mark it after the last micro-batch only",
         printable(layout_.tensor(tensor).name));
  }
  marked_[tensor] = true;
  ++marks_;
  ++lanes_[layout_.tensors[tensor].bucket].marked;
  any_ready_ |= ready;
  while (any_ready_ && started_ < count_of(lanes_) &&
         lanes_[started_].marked == count_of(layout_.buckets[started_].bucket->slots))
    start_next();
}

void BucketTraffic::start_next() {
  const Lane& lane = lanes_[started_++];
  session_.device().launch(CopyTiles{lane.to_wire, nullptr});
  session_.start(*lane.reduce);
}

void BucketTraffic::finish_reductions() {
  while (started_ < count_of(lanes_)) start_next();
  for (Lane& lane : lanes_) {
    session_.await(*lane.reduce);
    session_.device().launch(CopyTiles{lane.from_wire, nullptr});
  }
  forget_marks();
}

void BucketTraffic::forget_marks() {
  for (Lane& lane : lanes_) lane.marked = 0;
  any_ready_ = false;
  marked_.assign(marked_.size(), false);
  marks_ = started_ = 0;
}

void BucketTraffic::reduce_tied() {
  for (const Lane& lane : lanes_) {
    if (lane.reduce_tied == nullptr) continue;
    session_.start(*lane.reduce_tied);
    session_.await(*lane.reduce_tied);
  }
}

void BucketTraffic::zero_foreign_slices() {
  for (const LocalBucket& bucket : layout_.buckets) {
    session_.device().zero(flat_.gradient(bucket), 4 * bucket.slice.begin);
    session_.device().zero(flat_.gradient(bucket, bucket.slice.end),
                           4 * (bucket.bucket->numel - bucket.slice.end));
  }
}

void BucketTraffic::start_gathers(const std::function<bool(int)>& wanted) {
  for (int bucket = count_of(lanes_) - 1; bucket >= 0; --bucket) {
    Lane& lane = lanes_[bucket];
    lane.gather_is_due = !wanted || wanted(bucket);
    if (lane.gather_tied == nullptr || !lane.gather_is_due) continue;
    session_.start(*lane.gather_tied);
    session_.await(*lane.gather_tied);
  }
  gathered_from_ = count_of(lanes_);
  start_gathers_down_to(gathers_ahead_ > 0 ? count_of(lanes_) - gathers_ahead_ : 0);
}

/// In forward order.
void BucketTraffic::start_gathers_down_to(int bucket) {
  while (gathered_from_ > std::max(bucket, 0)) {
    if (Lane& lane = lanes_[--gathered_from_]; lane.gather_is_due) session_.start(*lane.gather);
  }
}

void BucketTraffic::await_gather(int bucket) {
  start_gathers_down_to(bucket - gathers_ahead_);
  session_.await(*lanes_[bucket].gather);
}

void BucketTraffic::await_gathers() {
  for (int bucket = count_of(lanes_) - 1; bucket >= 0; --bucket) await_gather(bucket);
}

}  // namespace canzona
