#pragma once

#include "runtime/device/device.h"

namespace canzona {

/// Work runs on the calling thread and its OpenMP team, and is done when the call returns. 0 threads:
/// OpenMP's default.
std::unique_ptr<Device> make_cpu_device(int threads, canzona_sgemm sgemm = nullptr);

}  // namespace canzona
