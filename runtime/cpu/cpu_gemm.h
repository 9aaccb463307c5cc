#pragma once

#include <vector>

#include "runtime/device/device.h"

namespace canzona {

/// Matrix products through oneDNN, or in fp32 through a BLAS. A 16-bit type that the processor lacks is
/// widened first, which gives the same roundings more slowly.
class CpuGemm {
 public:
  CpuGemm();
  ~CpuGemm();
  static bool has_bf16();
  /// Null: oneDNN on x86, and elsewhere, where its sgemm is reference code, the BLAS that we link.
  void use(canzona_sgemm blas);
  std::string describe() const;
  void run(const Gemm& gemm);
  int64_t workspace_bytes() const;
  void free_workspace();

 private:
  class Primitives;
  void run_fp32(const Gemm& gemm);

  canzona_sgemm blas_ = nullptr;
  std::unique_ptr<Primitives> primitives_;        // made when first needed
  std::vector<std::unique_ptr<float[]>> panels_;  // for each thread
};

}  // namespace canzona
