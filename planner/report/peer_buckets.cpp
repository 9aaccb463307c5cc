#include "planner/report/peer_buckets.h"

#include <algorithm>
#include <numeric>

namespace canzona {

PeerBuckets::PeerBuckets(const Plan& plan, const Grid& grid)
    : links_(plan.options.hardware, grid.first, grid.stride, grid.replicas, false),
      replicas_(grid.replicas) {}

void PeerBuckets::all_reduce(const RankBucket& local, int64_t numel, bool is_front) {
  hold(local, numel);
  launch(links_.all_reduce_seconds(static_cast<double>(numel * bytes_of(local.gradient_dtype))),
         2 * on_link(numel, local.gradient_dtype), is_front);
}

void PeerBuckets::scatter_and_gather(const RankBucket& local, int64_t numel, bool is_front) {
  hold(local, numel);
  for (const DType dtype : {local.gradient_dtype, local.dtype})
    launch(links_.ring_seconds(on_link(numel, dtype)), on_link(numel, dtype), is_front);
}

void PeerBuckets::gather(const RankBucket& local, const std::vector<int64_t>& owned, bool is_front) {
  std::vector<double> slices;
  slices.reserve(owned.size());
  for (const int64_t numel : owned) slices.push_back(static_cast<double>(numel * bytes_of(local.dtype)));
  launch(links_.slices_seconds(slices),
         std::accumulate(slices.begin(), slices.end(), 0.0) - std::ranges::min(slices), is_front);
}

void PeerBuckets::hold(const RankBucket& local, int64_t numel) {
  buffers.parameters += numel * bytes_of(local.dtype);
  buffers.gradients += numel * bytes_of(local.gradient_dtype);
}

void PeerBuckets::launch(double seconds, double bytes, bool is_front) {
  if (replicas_ == 1) return;
  time = {time.seconds + seconds, time.exposed_seconds + (is_front ? seconds : 0), time.bytes + bytes,
          time.launches + 1};
}

/// On a ring, every link carries all slices but one.
double PeerBuckets::on_link(int64_t numel, DType dtype) const {
  return static_cast<double>(numel * bytes_of(dtype)) * (replicas_ - 1) / replicas_;
}

}  // namespace canzona
