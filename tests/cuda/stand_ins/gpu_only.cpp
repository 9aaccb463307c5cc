// Stands in for runtime/cuda/gpu_only.cu: runs the shipped functors lane by lane, in a random order.

#include "runtime/cuda/gpu_only.h"

#include <algorithm>
#include <numeric>

#include "runtime/device/kernel.h"
#include "tests/cuda/stand_ins/kernels.h"
#include "tests/cuda/stand_ins/streams.h"

namespace canzona {
namespace stand_in {
namespace {

struct CheckedLanes {
  int index;
  int count;
  Footprint* footprint;

  template <class T>
  void touch(T* first, int64_t elements) const {
    if (reinterpret_cast<std::uintptr_t>(first) % alignof(T) != 0) stop("a kernel uses a misaligned address");
    if constexpr (std::is_const_v<T>) {
      footprint->reads(static_cast<const void*>(first), elements * sizeof(T));
    } else {
      footprint->writes(static_cast<const void*>(first), elements * sizeof(T));
    }
  }
};

std::vector<int> shuffled(int64_t n) {
  std::vector<int> order(n);
  std::iota(order.begin(), order.end(), 0);
  std::ranges::shuffle(order, generator());
  return order;
}

/// Every lane walks every row, so the full count is slow, and is used for a share of the launches.
int choose_lanes() {
  static const int fixed = static_cast<int>(switch_number("lanes", 0));
  if (fixed > 0) return fixed;
  return random_below(16) == 0 ? kGpuLanes : 1 + random_below(5);
}

template <class K>
std::function<void(Footprint&)> bind(void** arguments) {
  return [kernel = *static_cast<const K*>(arguments[0]),
          blocks = *static_cast<const int64_t*>(arguments[1])](Footprint& footprint) {
    const std::vector<int> order = shuffled(choose_lanes());
    for (const int block : shuffled(blocks)) {
      CheckedLanes lanes{0, static_cast<int>(order.size()), &footprint};
      [[maybe_unused]] double sum = 0;
      for (const int lane : order) {
        lanes.index = lane;
        if constexpr (SummingKernel<K>) {
          sum += kernel(block, lanes);
        } else {
          kernel(block, lanes);
        }
      }
      if constexpr (SummingKernel<K>) write(lanes, kernel.sums + block, sum);
    }
  };
}

template <class... K>
std::vector<KernelEntry> entries_of(const std::variant<K...>* /*all*/) {
  return {KernelEntry{bind<K>}...};
}

std::vector<KernelEntry> entries = entries_of(static_cast<const Kernel*>(nullptr));

}  // namespace
}  // namespace stand_in

const void* kernel_entry(std::size_t index) { return &stand_in::entries.at(index); }

void nvtx_push(const char* name) {
  const stand_in::Inside inside;
  stand_in::ranges().emplace_back(name);
}

void nvtx_pop() {
  stand_in::require(!stand_in::ranges().empty(), "an NVTX range was closed that is not open");
  stand_in::ranges().pop_back();
}

}  // namespace canzona
