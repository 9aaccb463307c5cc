#pragma once

#include "runtime/optimizers/linalg.h"

namespace canzona {

/// Inverse fourth roots of a batch of factors, from fp32 products alone, as NewtonRoot describes. Nothing
/// here waits for the device.
class NewtonRoots {
 public:
  /// For up to `batch` factors with up to this side. It works in the two `squares` too, which have room for
  /// them.
  NewtonRoots(Arena& arena, std::array<Pointer, 2> squares, int64_t side, int64_t batch);

  /// Sets `roots` to (gain x factor + e I)^(-1/4), where e is `eps`, or NewtonRoot::kFloor of the norm if
  /// that is more.
  void find(Device& device, const View& factors, float gain, double eps, const View& roots) const;

 private:
  std::array<Pointer, 4> squares_;
  double* partial_;
  double* norms_;
  double* residues_;
  void* lists_;
};

}  // namespace canzona
