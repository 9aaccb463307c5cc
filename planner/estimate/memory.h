#pragma once

// What the runtime holds on each GPU, with the default wires. Activations and NCCL's own buffers are not
// counted.

#include "schemas/plan.h"

namespace canzona {

/// In bytes.
struct Footprint {
  int64_t parameters = 0;
  int64_t gradients = 0;
  int64_t state = 0;
  int64_t scratch = 0;  // an estimate of what does not fit into the gradient buffer's spare room

  int64_t total() const { return parameters + gradients + state + scratch; }
};

/// For each GPU.
std::vector<Footprint> footprints(const Plan& plan);

}  // namespace canzona
