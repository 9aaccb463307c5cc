#pragma once

// When priced work runs on the GPUs of one group, and what it adds up to.

#include <algorithm>
#include <vector>

namespace canzona {

/// What one GPU does in a step, or in a part of it.
struct MakeUp {
  double product_flops = 0;
  double memory_bytes = 0;  // of our own kernels
  double launches = 0;
  double product_seconds = 0;
  double pass_seconds = 0;
  double solver_seconds = 0;
  double wait_seconds = 0;  // for collectives, and so for other GPUs

  double seconds() const { return product_seconds + pass_seconds + solver_seconds + wait_seconds; }
  void add(const MakeUp& other, double times = 1) {
    product_flops += times * other.product_flops;
    memory_bytes += times * other.memory_bytes;
    launches += times * other.launches;
    product_seconds += times * other.product_seconds;
    pass_seconds += times * other.pass_seconds;
    solver_seconds += times * other.solver_seconds;
    wait_seconds += times * other.wait_seconds;
  }
};

/// Each member has a stream that computes and one that communicates. A collective begins when every member
/// has reached it, and after the one before.
class Queues {
 public:
  /// With `one_queue`, as under CUDA_DEVICE_MAX_CONNECTIONS=1, nothing begins before all that was issued
  /// earlier on that GPU has begun, whatever its stream.
  Queues(int members, bool one_queue) : members_(members), one_queue_(one_queue) {}

  void work(int member, const MakeUp& work) { members_[member].add(work); }
  /// All members issue one launch of a collective. Returns its end.
  double transfer(double seconds) {
    double begin = links_free_;
    for (int member = 0; member < static_cast<int>(members_.size()); ++member) {
      begin = std::max(begin, now(member));
      if (one_queue_) wait_until(member, links_free_);
    }
    return links_free_ = begin + seconds;
  }
  void wait_until(int member, double time) {
    members_[member].wait_seconds += std::max(0.0, time - now(member));
  }

  double now(int member) const { return members_[member].seconds(); }
  const MakeUp& of(int member) const { return members_[member]; }

 private:
  std::vector<MakeUp> members_;
  bool one_queue_;
  double links_free_ = 0;
};

}  // namespace canzona
