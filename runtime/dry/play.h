#pragma once

#include "runtime/dry/recording.h"
#include "runtime/engine/bucket_traffic.h"

namespace canzona::dry {

struct PlayOptions {
  DType dtype = DType::kBf16;  // of parameters that name none
  Scalar wire = Scalar::kFp32;
  Scalar tp_wire = Scalar::kFp32;
  int gathers_ahead = 0;
  int64_t tokens = 0;  // of the forward pass that awaits the gathers
};

struct Played {
  /// A step that refreshes the preconditioners, and then one that does not, if there are both kinds.
  std::vector<Recording> steps;
  int64_t state_bytes = 0;
  int64_t scratch_bytes = 0;
  int64_t device_bytes = 0;
};

/// Runs one rank's engine on the dry back end, with the plan's settings and hardware.
Played play(const std::shared_ptr<const Plan>& plan, int rank, const PlayOptions& options);

}  // namespace canzona::dry
