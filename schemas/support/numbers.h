#pragma once

#include <cstdint>

namespace canzona {

using std::int64_t;

// Limits on input. Each is far above real use, and keeps every sum and product inside 64 bits.
constexpr int64_t kMaxFileBytes = int64_t{256} << 20;
constexpr int kMaxNesting = 64;
constexpr int kMaxTensors = 1'000'000;
constexpr int kMaxMatrices = 4'000'000;
constexpr int kMaxRanks = 1 << 20;
constexpr int kMaxDimensions = 8;
constexpr int64_t kMaxElements = int64_t{1} << 50;  // of a whole model
constexpr int64_t kMaxCost = int64_t{1} << 62;      // FLOPs or bytes of a whole model

constexpr int64_t ceil_div(int64_t value, int64_t divisor) { return (value + divisor - 1) / divisor; }
constexpr int64_t round_up(int64_t value, int64_t multiple) { return ceil_div(value, multiple) * multiple; }

/// A container's size as an int. The limits above keep every list that we index within range.
template <class Container>
constexpr int count_of(const Container& items) {
  return static_cast<int>(items.size());
}

}  // namespace canzona
