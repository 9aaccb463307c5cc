#pragma once

#include <algorithm>
#include <map>
#include <span>
#include <utility>
#include <vector>

#include "runtime/device/step_kernels.h"
#include "schemas/support/numbers.h"

namespace canzona::dry {

/// Addresses with nothing behind them, but for the tables that the engine uploads.
class DryMemory {
 public:
  void* allocate(int64_t bytes) {
    void* const address = same_bits<void*>(std::exchange(next_, next_ + round_up(bytes, 256)));
    held_ += regions_[address].bytes = bytes;
    return address;
  }
  void release(void* address) { held_ -= regions_.extract(address).mapped().bytes; }
  int64_t held_bytes() const { return held_; }

  /// Gives their allocation real memory, with zeros in it, if it has none yet.
  template <class T>
  std::span<T> items(const T* first, int64_t count) {
    if (count == 0) return {};
    auto& [start, region] = *std::prev(regions_.upper_bound(first));
    region.contents.resize(region.bytes);
    const int64_t offset = same_bits<int64_t>(first) - same_bits<int64_t>(start);
    return {reinterpret_cast<T*>(region.contents.data() + offset), static_cast<size_t>(count)};
  }
  template <class Tile>
  std::span<Tile> items(Tiles<Tile> tiles) {
    return items(tiles.first, tiles.count);
  }

  void upload(void* to, const void* host, int64_t bytes) {
    std::copy_n(static_cast<const char*>(host), bytes, items(static_cast<const char*>(to), bytes).begin());
  }
  /// What was uploaded there, or else zeros. Reading gives an allocation no memory, since it may be large.
  void download(void* host, const void* from, int64_t bytes) {
    std::fill_n(static_cast<char*>(host), bytes, 0);
    if (bytes > 0 && !std::prev(regions_.upper_bound(from))->second.contents.empty())
      std::ranges::copy(items(static_cast<const char*>(from), bytes), static_cast<char*>(host));
  }

 private:
  struct Region {
    int64_t bytes = 0;
    std::vector<char> contents;
  };
  int64_t next_ = int64_t{1} << 56;  // above all real memory, so that a mistake faults
  int64_t held_ = 0;
  std::map<const void*, Region> regions_;
};

}  // namespace canzona::dry
