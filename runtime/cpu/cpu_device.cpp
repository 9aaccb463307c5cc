#include "runtime/cpu/cpu_device.h"

#include <omp.h>
#include <sys/mman.h>

#include <algorithm>
#include <cstdlib>
#include <exception>
#include <semaphore>
#include <vector>

#include "runtime/cpu/cpu_gemm.h"
#include "runtime/cpu/cpu_kernels.h"
#include "runtime/cpu/lapack.h"
#include "runtime/device/grow.h"
#include "schemas/support/error.h"
#include "schemas/support/text.h"

namespace canzona {
namespace {

/// oneDNN, OpenBLAS and our kernels all use the calling thread's OpenMP team, as PyTorch does, so there is
/// one pool.
/// OpenBLAS's threads spin until all that it asked for have arrived, so it must not ask for more than are
/// granted.
class Team {
 public:
  explicit Team(int threads) : before_(omp_get_max_threads()), dynamic_(omp_get_dynamic()) {
    omp_set_dynamic(0);
    omp_set_num_threads(granted(threads));
  }
  Team(const Team&) = delete;
  ~Team() {
    omp_set_num_threads(before_);
    omp_set_dynamic(dynamic_);
  }
  static int granted(int threads) {
    if (omp_get_active_level() >= omp_get_max_active_levels()) return 1;
    return std::min(threads > 0 ? threads : omp_get_max_threads(), omp_get_thread_limit());
  }

 private:
  int before_;
  int dynamic_;
};

/// Limits the threads that are in LAPACK at once; see CANZONA_LAPACK_CALLERS.
class LapackTurn {
 public:
  LapackTurn() { turns.acquire(); }
  LapackTurn(const LapackTurn&) = delete;
  ~LapackTurn() { turns.release(); }

 private:
  static inline std::counting_semaphore<CANZONA_LAPACK_CALLERS> turns{CANZONA_LAPACK_CALLERS};
};

/// While this thread runs tasks beside others, its number among them.
thread_local int task_worker = -1;

class CpuDevice final : public Device {
 public:
  CpuDevice(int threads, canzona_sgemm sgemm)
      : has_blas_(sgemm != nullptr), threads_(threads), workers_(Team::granted(threads)) {
    for (Worker& each : workers_) each.gemm.use(sgemm);
  }

  std::string describe() const override {
    return fmt::format("CPU, {} threads, {}", workers_.size(), workers_[0].gemm.describe());
  }

  DeviceTraits traits() const override {
    DeviceTraits traits =
        traits_of(CpuGemm::has_bf16() ? Processor::kCpuWithBf16 : Processor::kCpu, count_of(workers_));
    traits.has_blas = has_blas_;
    return traits;
  }

  void* allocate(int64_t bytes) override {
    constexpr int64_t kHugePage = 2 << 20;
    const int64_t alignment = bytes >= 4 * kHugePage ? kHugePage : 256;
    void* memory = std::aligned_alloc(alignment, round_up(bytes, alignment));
    if (memory == nullptr)
      throw OutOfMemory("out of memory: cannot allocate " + format_bytes(static_cast<double>(bytes)));
    if (alignment == kHugePage) madvise(memory, bytes, MADV_HUGEPAGE);  // only advice
    return memory;
  }
  void release(void* memory) noexcept override { std::free(memory); }

  void zero(void* memory, int64_t bytes) override {
    constexpr int64_t kChunk = 1 << 22;
    const Team team(threads());
#pragma omp parallel for if (bytes > kChunk)
    for (int64_t at = 0; at < bytes; at += kChunk)
      std::memset(static_cast<char*>(memory) + at, 0, std::min(kChunk, bytes - at));
  }
  void upload(void* to, const void* host, int64_t bytes) override { copy(to, host, bytes); }
  void download(void* host, const void* from, int64_t bytes) override { copy(host, from, bytes); }
  void finish() override {}

  void launch(const Kernel& kernel) override {
    const Team team(threads());
    run_on_cpu(kernel);
  }
  void gemm(const Gemm& gemm) override {
    const Team team(threads());
    if (gemm.has_addend()) run_on_cpu(Combine{gemm.addend, gemm.c});
    workers_[worker()].gemm.run(gemm);
  }

  /// Tasks run in waves, one on each thread. Those too few for a wave run in turn, each on all threads.
  void run_tasks(int count, int workers, const std::function<void(int, int)>& task) override {
    const Team team(threads());
    constexpr int kMostUsefulThreads = 8;  // an estimate, for a task that is small enough to have a worker
    const int least = std::min(omp_get_max_threads() / 2, kMostUsefulThreads) + 1;
    const int wave = std::min(omp_get_max_threads(), workers);
    const int rest = count % wave < least ? count % wave : 0;
    const int shared = wave > 1 && wave >= least ? count - rest : 0;
    std::exception_ptr failure;
#pragma omp parallel for schedule(dynamic) num_threads(wave) if (shared > 0)
    for (int index = 0; index < shared; ++index) {
      task_worker = omp_get_thread_num();
      try {
        task(index, task_worker);
      } catch (...) {  // nothing may be thrown out of a parallel region
#pragma omp critical(canzona_task_failure)
        failure = std::current_exception();
      }
      task_worker = -1;
    }
    if (failure) std::rethrow_exception(failure);
    for (int index = shared; index < count; ++index) task(index, 0);
  }
  int worker() const override { return std::max(task_worker, 0); }

  void reserve_factorisations(int64_t n, int64_t /*batch*/, int workers) override {
    for (int i = 0; i < workers; ++i) grow(*this, workers_[i].workspace, workspace_for<float>(n));
  }
  void eigendecompose(float* matrices, float* values, int64_t n, int64_t batch, int* status) override {
    for (int64_t i = 0; i < batch; ++i) status[i] = syevd(ssyevd_, matrices + i * n * n, values + i * n, n);
  }
  void eigendecompose(double* matrix, double* values, int64_t n, int* status) override {
    *status = syevd(dsyevd_, matrix, values, n);
  }

  void orthonormalise(float* matrix, int64_t side, int* factored, int* expanded) override {
    grow(*this, workspace(), workspace_for<float>(side));
    const LapackTurn turn;
    const Team team(threads());
    const int n = static_cast<int>(side);
    const int length = work_elements(n) - n;
    auto* tau = workspace().get<float>();
    sgeqrf_(&n, &n, matrix, &n, tau, tau + n, &length, factored);  // our rows are LAPACK's columns
    sorgqr_(&n, &n, &n, matrix, &n, tau, tau + n, &length, expanded);
  }

  int64_t workspace_bytes() const override {
    int64_t bytes = 0;
    for (const Worker& each : workers_) bytes += each.workspace.bytes() + each.gemm.workspace_bytes();
    return bytes;
  }
  void rest() override {
    for (Worker& each : workers_) {
      each.workspace = {};
      each.gemm.free_workspace();
    }
  }

 private:
  struct Worker {
    CpuGemm gemm;
    Allocation workspace;
  };

  int threads() const { return task_worker >= 0 ? 1 : threads_; }
  Allocation& workspace() { return workers_[worker()].workspace; }
  static void copy(void* to, const void* from, int64_t bytes) {
    if (bytes > 0) std::memcpy(to, from, bytes);
  }

  /// LAPACK's minimum, and room for blocked updates.
  static int work_elements(int64_t n) {
    const int64_t elements = 1 + 2 * n * n + 70 * n + 4160;
    if (elements > INT32_MAX)
      reject("LAPACK cannot factorise a {0} x {0} matrix; lower max_preconditioner_dim", n);
    return static_cast<int>(elements);
  }
  static int index_elements(int64_t n) { return static_cast<int>(3 + 5 * n); }

  template <class T>
  static int64_t workspace_for(int64_t n) {
    return int64_t{sizeof(T)} * work_elements(n) + 4 * index_elements(n);
  }

  template <class Routine, class T>
  int syevd(Routine routine, T* matrix, T* values, int64_t side) {
    const int length = work_elements(side);
    const int indices = index_elements(side);
    grow(*this, workspace(), workspace_for<T>(side));
    const LapackTurn turn;
    const Team team(threads());
    const int n = static_cast<int>(side);
    T* work = workspace().get<T>();
    int info = 0;
    routine("V", "L", &n, matrix, &n, values, work, &length, reinterpret_cast<int*>(work + length), &indices,
            &info, 1, 1);
    return info;
  }

  bool has_blas_;
  int threads_;
  std::vector<Worker> workers_;
};

}  // namespace

std::unique_ptr<Device> make_cpu_device(int threads, canzona_sgemm sgemm) {
  return std::make_unique<CpuDevice>(threads, sgemm);
}

}  // namespace canzona
