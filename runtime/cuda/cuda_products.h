#pragma once

#include <cublas_v2.h>

#include "runtime/cuda/handles.h"
#include "runtime/device/device.h"

namespace canzona {

/// Products, by cuBLAS and cuBLASLt. The context's GPU must be current in every call.
class CudaProducts {
 public:
  /// The context and the workspace, of kBlasWorkspaceBytes, must outlive it.
  CudaProducts(const CudaContext& context, void* workspace);

  int version() const;
  /// After the context's stream has changed.
  void bind();
  /// Whether to leave a collective its multiprocessors.
  void make_room(bool wanted) {
    wanted_target_ = wanted ? context_.multiprocessors - context_.collective_blocks : 0;
  }

  /// Adds beta x c, whatever the addend.
  void multiply(const Gemm& gemm);
  /// With the addend. Returns false, and does nothing, if cuBLASLt has no kernel for that.
  bool multiply_apart(const Gemm& gemm) const;

 private:
  const CudaContext& context_;
  void* workspace_;
  Owned<cublasHandle_t, cublasDestroy> blas_;
  int wanted_target_ = 0;  // multiprocessors; 0: all
  int target_ = 0;         // that cuBLAS has been told
};

/// Rejects a size that the libraries cannot take.
int as_int(int64_t size);

}  // namespace canzona
