#include "planner/estimate/bucket_time.h"

#include <algorithm>

namespace canzona {
namespace {

class RouteBill {
 public:
  RouteBill(const RankBuffers& buffers, const Links& links) : buffers_(buffers), links_(links) {
    for (int index = 0; index < count_of(buffers.buckets); ++index)
      fronts_[buffers.buckets[index].buffer] = index;
  }

  void add(const Route& route, bool gathers) {
    for (const Stretch& stretch : route.stretches) {
      const RankBucket& local = buffers_.buckets[stretch.bucket];
      const int64_t width = bytes_of(gathers ? local.dtype : local.gradient_dtype);
      std::vector<double> slices;
      slices.reserve(stretch.counts.size());
      for (const int64_t count : stretch.counts) slices.push_back(static_cast<double>(count * width));
      const auto [least, most] = std::ranges::minmax(slices);
      const double bytes = static_cast<double>(stretch.span.size() * width) - least;
      if (stretch.is_narrow) {
        launch(links_.exchange_seconds(most * (local.replicas - 1)), bytes, stretch);
      } else if (!gathers || least == most) {
        launch(links_.slices_seconds(slices), bytes, stretch);
      } else {
        total.bytes -= least;
        for (const double slice : slices) {
          if (slice > 0) launch(links_.rooted_seconds(slice), slice, stretch);
        }
      }
    }
    for (const Regroup& regroup : route.regroups) {
      const auto bytes = static_cast<double>(regroup.busiest_bytes);
      const auto front = std::ranges::max_element(regroup.stretches, {},
                                                  [&](int s) { return is_at_front(route.stretches[s]); });
      launch(links_.exchange_seconds(bytes), bytes, route.stretches[*front]);
    }
  }

  BucketTime total;

 private:
  bool is_at_front(const Stretch& stretch) const {
    return fronts_.at(buffers_.buckets[stretch.bucket].buffer) == stretch.bucket;
  }
  void launch(double seconds, double bytes, const Stretch& stretch) {
    total.seconds += seconds;
    total.exposed_seconds += is_at_front(stretch) ? seconds : 0;
    total.bytes += bytes;
    ++total.launches;
  }

  const RankBuffers& buffers_;
  const Links& links_;
  std::map<const Buffer*, int> fronts_;
};

/// Of a stage's dense buckets, or those of an expert rank.
BucketTime time_on(const Plan& plan, const Ties& ties, int stage, int expert_rank) {
  const Grid grid = plan.topology.grid(stage, expert_rank);
  if (grid.replicas == 1) return {};
  const RankBuffers buffers(plan, grid.first, ties, plan.options.dtype);
  const Links links(plan.options.hardware, grid.first, grid.stride, grid.replicas, false);
  RouteBill bill(buffers, links);
  bill.add(route_gradients(plan, buffers, expert_rank != kDense, DType::kFp32), false);
  bill.add(route_parameters(plan, buffers, expert_rank != kDense), true);
  return bill.total;
}

}  // namespace

std::vector<BucketTime> bucket_times(const Plan& plan) {
  const Ties ties = find_ties(plan);
  std::vector<BucketTime> times(plan.topology.world());
  for (int stage = 0; stage < plan.topology.pp; ++stage) {
    for (int expert_rank = kDense; expert_rank < plan.topology.ep; ++expert_rank) {
      const BucketTime more = time_on(plan, ties, stage, expert_rank);
      const Grid grid = plan.topology.grid(stage, expert_rank);
      for (int i = 0; i < grid.replicas * grid.shards; ++i) {
        BucketTime& time = times[grid.gpu(i / grid.shards, i % grid.shards)];
        time = {time.seconds + more.seconds, time.exposed_seconds + more.exposed_seconds,
                time.bytes + more.bytes, time.launches + more.launches};
      }
    }
  }
  return times;
}

void choose_collectives(Plan& plan) {
  const Collectives asked = plan.options.collectives;
  // On a CPU, equal slices have no faster way than others.
  if (asked == Collectives::kOwners ||
      (asked == Collectives::kAuto && plan.options.processor != Processor::kGpu))
    return;
  const Ties ties = find_ties(plan);
  std::map<std::pair<int, int>, std::vector<Buffer*>> by_grid;
  for (Buffer& buffer : plan.buffers) {
    if (buffer.update == Update::kMatrix && plan.grid(buffer).replicas > 1)
      by_grid[{buffer.stage, buffer.expert_rank}].push_back(&buffer);
  }
  for (const auto& entry : by_grid) {
    const auto set = [&](bool even) {
      for (Buffer* buffer : entry.second) buffer->even = even;
    };
    const auto seconds = [&](bool even) {
      set(even);
      return time_on(plan, ties, entry.first.first, entry.first.second).seconds;
    };
    set(asked == Collectives::kEven || seconds(true) < seconds(false));
  }
}

}  // namespace canzona
