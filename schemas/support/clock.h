#pragma once

#include <chrono>
#include <cstdint>

namespace canzona {

/// The clock of traces, which all processes on a machine share.
inline int64_t monotonic_nanoseconds() {
  return std::chrono::nanoseconds(std::chrono::steady_clock::now().time_since_epoch()).count();
}

}  // namespace canzona
