#pragma once

#include "runtime/engine/layout.h"

namespace canzona {

/// The rank's two flat buffers, and the types in which gradients travel over DP, and matrices over TP.
struct FlatBuffers {
  char* parameters = nullptr;
  char* gradients = nullptr;
  Scalar wire = Scalar::kFp32;
  Scalar tp_wire = Scalar::kFp32;

  void require_aligned() const {
    if (same_bits<uintptr_t>(parameters) % 16 != 0 || same_bits<uintptr_t>(gradients) % 16 != 0)
      reject("parameters and gradients must be aligned to 16 bytes");
  }
  Pointer gradient(const RankBucket& bucket, int64_t at = 0) const {
    return Pointer{gradients + bucket.gradient_offset, scalar_of(bucket.gradient_dtype)} + at;
  }
  Pointer parameter(const RankBucket& bucket, int64_t at = 0) const {
    return Pointer{parameters + bucket.parameter_offset, scalar_of(bucket.dtype)} + at;
  }
};

}  // namespace canzona
