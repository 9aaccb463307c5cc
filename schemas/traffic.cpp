#include "schemas/traffic.h"

#include <algorithm>

namespace canzona {
namespace {

constexpr int64_t kBufferAlignment = 256;  // bytes

Stretch by_owner(const Plan& plan, const RankBucket& local, int index) {
  Stretch stretch{index, {0, local.bucket->numel}, std::vector<int64_t>(local.replicas)};
  for (const Slice& slice : slices_of(plan, *local.buffer, *local.bucket))
    stretch.counts[slice.replica] = slice.end - slice.begin;
  return stretch;
}

/// The last slices are shorter if `span` does not divide.
Stretch evenly(const Plan& plan, const RankBucket& local, int index, Span span) {
  Stretch stretch{index, span};
  const int64_t each = round_up(ceil_div(span.size(), local.replicas), kSliceAlignment);
  for (int replica = 0; replica < local.replicas; ++replica)
    stretch.counts.push_back(std::clamp<int64_t>(span.size() - replica * each, 0, each));
  for (const Slice& slice : slices_of(plan, *local.buffer, *local.bucket)) {
    for (int64_t at = std::max(slice.begin, span.begin), end = 0; at < std::min(slice.end, span.end);
         at = end) {
      const auto carrier = static_cast<int>((at - span.begin) / each);
      end = std::min({slice.end, span.end, span.begin + (carrier + 1) * each});
      if (carrier != slice.replica) stretch.moves.push_back({carrier, slice.replica, {at, end}});
    }
  }
  return stretch;
}

Stretch in_planned_form(const Plan& plan, const RankBucket& local, int index) {
  return local.buffer->even ? evenly(plan, local, index, {0, local.padded_numel})
                            : by_owner(plan, local, index);
}

/// Nothing hides the regroup at the front of the model, so it has one stretch. Each further one has four
/// times as many, since the busiest rank sets its time, and a larger one is more level.
void add_regroups(Route& route, const RankBuffers& buffers, DType RankBucket::* type) {
  size_t room = 1;
  for (int s = count_of(route.stretches) - 1; s >= 0; --s) {
    if (route.stretches[s].moves.empty()) continue;
    if (!route.regroups.empty() && route.regroups.back().stretches.size() == room) {
      route.regroups.emplace_back();
      room *= 4;
    }
    (route.regroups.empty() ? route.regroups.emplace_back() : route.regroups.back()).stretches.push_back(s);
  }
  std::ranges::reverse(route.regroups);
  for (Regroup& regroup : route.regroups) {
    std::ranges::reverse(regroup.stretches);
    std::vector<int64_t> bytes(2 * route.stretches[0].counts.size());  // of each carrier, and of each owner
    for (const int s : regroup.stretches) {
      const Stretch& stretch = route.stretches[s];
      for (const Move& move : stretch.moves) {
        for (const int link : {2 * move.carrier, 2 * move.owner + 1})
          bytes[link] += move.span.size() * bytes_of(buffers.buckets[stretch.bucket].*type);
      }
    }
    regroup.busiest_bytes = std::ranges::max(bytes);
  }
}

}  // namespace

RankBuffers::RankBuffers(const Plan& plan, int rank, const Ties& ties, DType dtype) {
  const int stage = plan.topology.stage_of(rank);
  const bool is_tied = std::ranges::count(ties.stages, stage) > 0;
  std::vector<std::pair<int, RankBucket>> found;
  for (const Buffer& buffer : plan.buffers) {
    const Grid grid = plan.topology.grid(stage, buffer.expert_rank);
    const bool mirror = buffer.stage != stage;
    if (!grid.contains(rank) || (mirror && !(buffer.tied && is_tied))) continue;
    const DType type = buffer.dtype.value_or(dtype);
    for (const Bucket& bucket : buffer.buckets) {
      found.emplace_back(
          std::ranges::min(bucket.slots, {}, &Slot::tensor).tensor,
          RankBucket{&buffer, &bucket, grid.replicas, grid.shard_of(rank), mirror,
                     slice_of(plan, buffer, bucket, grid.replica_of(rank)), type,
                     type == DType::kBf16 ? plan.options.gradient_dtype : DType::kFp32,
                     round_up(bucket.numel, buffer.even ? kSliceAlignment * grid.replicas : 1)});
    }
  }
  // A bucket is complete when the backward pass reaches its earliest tensor.
  std::ranges::sort(found, std::greater(), [](const auto& entry) { return entry.first; });
  for (auto& [first, local] : found) {
    const auto place = [numel = local.padded_numel](int64_t& end, DType type) {
      return std::exchange(end, end + round_up(numel * bytes_of(type), kBufferAlignment));
    };
    local.parameter_offset = place(parameter_bytes, local.dtype);
    local.gradient_offset = place(gradient_bytes, local.gradient_dtype);
    buckets.push_back(local);
  }
}

SpareRoom::SpareRoom(const RankBuffers& buffers) {
  int64_t free_from = 0;
  for (const RankBucket& local : buffers.buckets) {
    if (local.slice.size() == 0) continue;
    const auto at = [&](int64_t element) {
      return local.gradient_offset + element * bytes_of(local.gradient_dtype);
    };
    gaps_.push_back({free_from, at(local.slice.begin)});
    free_from = round_up(at(local.slice.end), kBufferAlignment);
  }
  gaps_.push_back({free_from, buffers.gradient_bytes});
}

std::optional<int64_t> SpareRoom::take(int64_t bytes) {
  const auto fit = [&](Span gap) { return gap.size() >= bytes ? gap.size() : INT64_MAX; };
  const auto tightest = std::ranges::min_element(gaps_, {}, fit);
  if (bytes == 0 || tightest == gaps_.end() || tightest->size() < bytes) return std::nullopt;
  return std::exchange(tightest->begin, tightest->begin + round_up(bytes, kBufferAlignment));
}

Route route_gradients(const Plan& plan, const RankBuffers& buffers, bool experts, DType wire) {
  // A bucket can be far above its nominal size, as with an embedding, and the lanes must not follow it.
  const int64_t most = 2 * std::min(plan.options.bucket_numel, int64_t{1} << 25);
  Route route;
  for (int index = 0; index < count_of(buffers.buckets); ++index) {
    const RankBucket& local = buffers.buckets[index];
    if (local.has_experts() != experts) continue;
    if (local.replicas == 1 || (wire == DType::kFp32 && local.gradient_dtype == DType::kFp32)) {
      route.stretches.push_back(in_planned_form(plan, local, index));
      continue;
    }
    const int64_t numel = local.bucket->numel;
    const int64_t each = round_up(ceil_div(numel, ceil_div(numel, most)), kSliceAlignment * local.replicas);
    for (int64_t at = 0; at < numel; at += each)
      route.stretches.emplace_back(evenly(plan, local, index, {at, std::min(numel, at + each)})).is_narrow =
          true;
  }
  add_regroups(route, buffers, &RankBucket::gradient_dtype);
  return route;
}

Route route_parameters(const Plan& plan, const RankBuffers& buffers, bool experts) {
  Route route;
  for (int index = 0; index < count_of(buffers.buckets); ++index) {
    if (buffers.buckets[index].has_experts() == experts)
      route.stretches.push_back(in_planned_form(plan, buffers.buckets[index], index));
  }
  add_regroups(route, buffers, &RankBucket::dtype);
  return route;
}

std::array<Lane, 2> lanes_of(const Route& route, const RankBuffers& buffers) {
  std::array<Lane, 2> lanes;
  int turn = 0;
  for (const Stretch& stretch : route.stretches) {
    if (!stretch.is_narrow) continue;
    Lane& lane = lanes[turn++ % 2];
    lane.inbox = std::max(lane.inbox, stretch.counts[0] * count_of(stretch.counts));
    if (buffers.buckets[stretch.bucket].gradient_dtype == DType::kFp32)
      lane.outbox = std::max(lane.outbox, stretch.span.size());
  }
  return lanes;
}

}  // namespace canzona
