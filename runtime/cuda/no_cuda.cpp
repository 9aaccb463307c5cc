#include "runtime/cuda/cuda_backend.h"
#include "schemas/support/error.h"

namespace canzona {

const CudaModule& cuda_module() {
  reject("no GPU was found: CUDA is off in this build; build again with the CUDA toolkit and NCCL installed");
}

}  // namespace canzona
