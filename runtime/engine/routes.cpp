#include "runtime/engine/routes.h"

#include <algorithm>

namespace canzona {
namespace {

/// An all-to-all's slices lie end to end. What a rank keeps lies between what it exchanges with lower ranks
/// and with higher ones, so a stretch takes up to two of them to be regrouped in place. All go in one launch.
Transfer* prepare_regroup(Session& session, const RankLayout& layout, const FlatBuffers& flat,
                          canzona_group group, const Route& route, const Regroup& regroup,
                          bool of_gradients) {
  const int me = layout.groups.index[group];
  const int first = route.stretches[regroup.stretches.front()].bucket;
  const int last = route.stretches[regroup.stretches.back()].bucket;
  const std::string label =
      fmt::format("regroup of the {} of bucket{}", of_gradients ? "gradients" : "parameters",
                  first == last ? fmt::format(" {}", first) : fmt::format("s {} to {}", first, last));
  Transfer* leader = nullptr;
  for (const int index : regroup.stretches) {
    const Stretch& stretch = route.stretches[index];
    const RankBucket& bucket = layout.buckets[stretch.bucket];
    const Pointer start = of_gradients ? flat.gradient(bucket) : flat.parameter(bucket);
    for (const bool upwards : {false, true}) {
      const auto goes = [&](const Move& move) { return (move.owner > move.carrier) == upwards; };
      if (std::ranges::none_of(stretch.moves, goes)) continue;
      std::array<std::vector<int64_t>, 2> counts;  // as a carrier, and as an owner
      counts.fill(std::vector<int64_t>(stretch.counts.size()));
      std::array<int64_t, 2> begin{};
      for (auto move = stretch.moves.rbegin(); move != stretch.moves.rend(); ++move) {
        if (!goes(*move) || (move->carrier != me && move->owner != me)) continue;
        const int role = move->owner == me ? 1 : 0;
        counts[role][role == 1 ? move->carrier : move->owner] = move->span.size();
        begin[role] = move->span.begin;
      }
      const int out = of_gradients ? 0 : 1;
      Transfer& part = session.prepare(CANZONA_ALL_TO_ALL, group, transport_dtype(start.type),
                                       (start + begin[out]).address, counts[out], label,
                                       (start + begin[1 - out]).address, counts[1 - out]);
      if (!of_gradients) carry_parameters(part, flat, bucket);
      if (leader == nullptr) {
        leader = &part;
      } else {
        leader->take_along(part);
      }
    }
  }
  leader->busiest_bytes = regroup.busiest_bytes;
  return leader;
}

}  // namespace

void carry_parameters(Transfer& transfer, const FlatBuffers& flat, const RankBucket& bucket) {
  transfer.of_parameters = true;
  transfer.rehearsal_shift =
      same_bits<int64_t>(flat.gradient(bucket).address) - same_bits<int64_t>(flat.parameter(bucket).address);
}

Reductions::Reductions(Session& session, const RankLayout& layout, const FlatBuffers& flat,
                       canzona_group group)
    : session_(session) {
  const Route route = route_gradients(*layout.plan, layout, group == CANZONA_EXPERT_DATA,
                                      flat.wire == Scalar::kFp32 ? DType::kFp32 : DType::kBf16);
  const int me = layout.groups.index[group], members = layout.groups.size(group);
  const auto room = [&](int64_t numel) {
    return Pointer{session.allocate<Bf16>(numel, Session::Use::kScratch), Scalar::kBf16};
  };
  std::vector<std::array<Pointer, 2>> lanes;
  for (const Lane& lane : lanes_of(route, layout)) lanes.push_back({room(lane.outbox), room(lane.inbox)});
  int turn = 0;
  for (const Stretch& stretch : route.stretches) {
    const Pointer data = flat.gradient(layout.buckets[stretch.bucket], stretch.span.begin);
    const std::string label = fmt::format("reduce-scatter of bucket {}", stretch.bucket);
    Leg& leg = legs_.emplace_back(Leg{stretch.bucket, nullptr});
    if (!stretch.is_narrow) {
      leg.transfer = &session.prepare(CANZONA_REDUCE_SCATTER, group, transport_dtype(data.type), data.address,
                                      stretch.counts, label);
      continue;
    }
    leg.lane = turn++ % 2;
    const auto [outbox, inbox] = lanes[leg.lane];
    const bool packs = data.type == Scalar::kFp32;
    if (packs) leg.pack = {data, outbox, 1, stretch.span.size()};
    const int64_t before = std::accumulate(stretch.counts.begin(), stretch.counts.begin() + me, int64_t{0});
    leg.add = {inbox, data + before, members, stretch.counts[me]};
    leg.transfer =
        &session.prepare(CANZONA_ALL_TO_ALL, group, CANZONA_BF16, (packs ? outbox : data).address,
                         stretch.counts, label, inbox.address, std::vector(members, stretch.counts[me]));
    leg.transfer->busiest_bytes = 2 * stretch.counts[0] * (members - 1);
  }
  for (const Regroup& regroup : route.regroups)
    regroups_.push_back(
        {regroup.stretches.back(), prepare_regroup(session, layout, flat, group, route, regroup, true)});
}

/// Every slice is added up in the order of the ranks, and rounded once if at all.
void Reductions::complete(int leg) {
  const Leg& done = legs_[leg];
  session_.await(*done.transfer);
  if (done.lane < 0 || in_lanes_[done.lane] != leg) return;
  session_.device().launch(done.add);
  in_lanes_[done.lane] = -1;
}

/// A wait holds up the backward pass. So a regroup that needs one is put off until its legs have had time to
/// end.
void Reductions::start_regroups(int legs_that_may_be_awaited) {
  for (; regrouped_ < count_of(regroups_); ++regrouped_) {
    const auto [after, transfer] = regroups_[regrouped_];
    const bool is_in_lane =
        std::ranges::any_of(in_lanes_, [&, after = after](int leg) { return leg >= 0 && leg <= after; });
    if (after >= started_) return;
    if (is_in_lane || !session_.keeps_order()) {
      if (after >= legs_that_may_be_awaited) return;
      for (int leg = 0; leg <= after; ++leg) complete(leg);
    }
    session_.start(*transfer);
  }
}

void Reductions::start(int bucket) {
  start_regroups(started_);
  for (; started_ < count_of(legs_) && legs_[started_].bucket == bucket; ++started_) {
    const Leg& leg = legs_[started_];
    if (leg.lane >= 0) {
      if (in_lanes_[leg.lane] >= 0) complete(in_lanes_[leg.lane]);
      in_lanes_[leg.lane] = started_;
      session_.device().launch(leg.pack);
    }
    session_.start(*leg.transfer);
  }
  start_regroups(0);
}

void Reductions::start_rest() { start_regroups(started_); }

void Reductions::finish() {
  for (int leg = 0; leg < count_of(legs_); ++leg) complete(leg);
  for (const Moves& regroup : regroups_) session_.await(*regroup.transfer);
  started_ = regrouped_ = 0;
}

Gathers::Gathers(Session& session, const RankLayout& layout, const FlatBuffers& flat, canzona_group group)
    : session_(session), legs_(layout.buckets.size()) {
  const Route route = route_parameters(*layout.plan, layout, group == CANZONA_EXPERT_DATA);
  for (const Stretch& stretch : route.stretches) {
    const RankBucket& bucket = layout.buckets[stretch.bucket];
    Transfer& gather =
        session.prepare(CANZONA_ALL_GATHER, group, public_dtype(bucket.dtype), flat.parameter(bucket).address,
                        stretch.counts, fmt::format("all-gather of bucket {}", stretch.bucket));
    carry_parameters(gather, flat, bucket);
    legs_[stretch.bucket].gather = &gather;
  }
  for (const Regroup& regroup : route.regroups) {
    for (const int stretch : regroup.stretches)
      legs_[route.stretches[stretch].bucket].regroup = count_of(regroups_);
    regroups_.push_back({prepare_regroup(session, layout, flat, group, route, regroup, false)});
  }
}

void Gathers::begin(const std::vector<bool>& due) {
  for (size_t bucket = 0; bucket < legs_.size(); ++bucket) {
    if (due[bucket] && legs_[bucket].regroup >= 0) regroups_[legs_[bucket].regroup].is_due = true;
  }
  // A gather must then await its regroup, which should not be queued behind other gathers.
  if (session_.keeps_order()) return;
  for (auto moves = regroups_.rbegin(); moves != regroups_.rend(); ++moves) start_if_due(*moves);
}

void Gathers::start_if_due(Moves& moves) {
  if (std::exchange(moves.is_due, false)) session_.start(*moves.transfer);
}

void Gathers::start(int bucket) {
  if (const int regroup = legs_[bucket].regroup; regroup >= 0) {
    start_if_due(regroups_[regroup]);
    if (!session_.keeps_order()) session_.await(*regroups_[regroup].transfer);
  }
  session_.start(*legs_[bucket].gather);
}

/// A regroup also writes the buckets that were not due, with the values that they have.
void Gathers::await(int bucket) {
  if (const int regroup = legs_[bucket].regroup; regroup >= 0) session_.await(*regroups_[regroup].transfer);
  session_.await(*legs_[bucket].gather);
}

}  // namespace canzona
