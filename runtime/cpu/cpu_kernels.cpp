#include "runtime/cpu/cpu_kernels.h"

#include "runtime/cpu/cpu_mirror.h"

namespace canzona {
namespace {

template <class K>
void run_block(const K& kernel, int64_t block) {
  if constexpr (SummingKernel<K>) {
    kernel.sums[block] = kernel(block, CpuLanes());
  } else {
    kernel(block, CpuLanes());
  }
}

#ifdef __x86_64__
// Few machines lack AVX2, so their copy of the kernels is left as the compiler finds it.
template <class K>
[[gnu::cold]] void run_baseline(const K& kernel, int64_t block) {
  run_block(kernel, block);
}

// These passes are bound by memory, so AVX-512 would add compile time and nothing else.
template <class K>
[[gnu::flatten, gnu::target("avx2")]] void run_avx2(const K& kernel, int64_t block) {
  run_block(kernel, block);
}
#else
template <class K>
[[gnu::flatten]] void run_baseline(const K& kernel, int64_t block) {
  run_block(kernel, block);
}
#endif

template <class K>
void run(const K& kernel) {
  auto* runner = &run_baseline<K>;
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx2")) runner = &run_avx2<K>;
#endif
  const int64_t blocks = kernel.blocks();
#pragma omp parallel for schedule(static, 4) if (blocks > 8)
  for (int64_t block = 0; block < blocks; ++block) runner(kernel, block);
}

void run(const Mirror& kernel) { run(TiledMirror{kernel}); }
void run(const SpreadTriangle& kernel) {
  run(MoveTriangle{kernel.square, kernel.packed, false});
  run(Mirror{kernel.square});
}

}  // namespace

void run_on_cpu(const Kernel& kernel) {
  std::visit([](const auto& alternative) { run(alternative); }, kernel);
}

}  // namespace canzona
