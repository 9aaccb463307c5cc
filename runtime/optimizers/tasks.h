#pragma once

// Small products and factorisations scale badly over a CPU's threads, so an optimizer offers its independent
// pieces of work to the device, which may give each to one worker.

#include <algorithm>
#include <span>

#include "runtime/device/arena.h"
#include "runtime/optimizers/optimizer.h"

namespace canzona {

/// For at most `most` tasks in a run. `lay_out(arena)` lays out the scratch memory of one.
template <class Layout>
class Tasks {
 public:
  Tasks(const DeviceTraits& traits, int64_t most, Layout lay_out) : lay_out_(std::move(lay_out)) {
    Arena arena(nullptr);
    lay_out_(arena);
    bytes_each_ = arena.used();
    // Larger work keeps all threads busy as it is, and is not worth a copy of its scratch for each.
    constexpr int64_t kLargestBytes = 32 << 20;
    constexpr int64_t kTotalBytes = 1 << 30;
    if (bytes_each_ <= kLargestBytes)
      workers_ = static_cast<int>(std::min({most, int64_t{traits.workers}, kTotalBytes / bytes_each_}));
  }

  Needs needs(int64_t factor_side = 0, int64_t factor_batch = 1) const {
    return {workers_ * bytes_each_, factor_side, factor_batch, workers_};
  }

  /// Calls body(index, scratch) for each index below `count`. The calls should take about equally long.
  template <class Body>
  void run(const Context& context, int count, const Body& body) const {
    const auto task = [&](int index, int worker) {
      Arena arena(static_cast<char*>(context.scratch) + worker * bytes_each_);
      body(index, lay_out_(arena));
    };
    context.device.run_tasks(count, workers_, std::cref(task));
  }

  /// Calls body(item, scratch) for each item, side by side only with items of the same size().
  template <class Item, class Body>
  void run_by_size(const Context& context, std::vector<Item> items, const Body& body) const {
    std::ranges::stable_sort(items, {}, &Item::size);
    for (std::span<const Item> rest = items; !rest.empty();) {
      const auto equal = std::ranges::upper_bound(rest, rest[0].size(), {}, &Item::size) - rest.begin();
      run(context, static_cast<int>(equal), [&](int index, const auto& work) { body(rest[index], work); });
      rest = rest.subspan(equal);
    }
  }

 private:
  Layout lay_out_;
  int64_t bytes_each_;
  int workers_ = 1;
};

}  // namespace canzona
