#pragma once

#include "runtime/device/kernel.h"
#include "runtime/dry/dry_memory.h"

namespace canzona::dry {

struct Pass {
  const char* name;
  int64_t bytes;  // read and written. Tables, and sums of one number for each block, are left out
};

/// In a step in which every tensor has a gradient, and nothing fails.
Pass pass_of(const Kernel& kernel, DryMemory& memory);

}  // namespace canzona::dry
