#include <nvtx3/nvToolsExt.h>

#include <cub/block/block_reduce.cuh>
#include <utility>

#include "runtime/cuda/gpu_only.h"
#include "runtime/device/kernel.h"

namespace canzona {
namespace {

// Two blocks on a multiprocessor are enough. With no minimum, ptxas spills to fit the most.
template <class K>
__global__ void __launch_bounds__(kGpuLanes, 2) run(const __grid_constant__ K kernel, int64_t blocks) {
  const GpuLanes lanes{static_cast<int>(threadIdx.x), kGpuLanes};
  for (int64_t block = blockIdx.x; block < blocks; block += gridDim.x) {
    if constexpr (SummingKernel<K>) {
      using Reduce = cub::BlockReduce<double, kGpuLanes>;
      __shared__ typename Reduce::TempStorage storage;
      const double sum = Reduce(storage).Sum(kernel(block, lanes));
      if (threadIdx.x == 0) kernel.sums[block] = sum;
      __syncthreads();  // before the next block reuses the storage
    } else {
      kernel(block, lanes);
    }
  }
}

template <std::size_t... I>
const void* entry(std::size_t index, std::index_sequence<I...> /*all*/) {
  const void* const entries[] = {
      reinterpret_cast<const void*>(&run<std::variant_alternative_t<I, Kernel>>)...};
  return entries[index];
}

}  // namespace

const void* kernel_entry(std::size_t index) {
  return entry(index, std::make_index_sequence<std::variant_size_v<Kernel>>());
}

void nvtx_push(const char* name) { nvtxRangePushA(name); }
void nvtx_pop() { nvtxRangePop(); }

}  // namespace canzona
