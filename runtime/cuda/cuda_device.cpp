#include "runtime/cuda/cuda_device.h"

#include <cusolverDn.h>
#include <nccl.h>

#include <algorithm>
#include <optional>
#include <vector>

#include "runtime/cuda/cuda_products.h"
#include "runtime/device/grow.h"
#include "schemas/support/text.h"

#define CANZONA_BATCHED_SOLVER (CUSOLVER_VERSION >= 11701)  // from CUDA 12.6.2

namespace canzona {
namespace {

constexpr int64_t kMaxGrid = 1 << 16;

/// Gives the side, if there is one, because cuSOLVER answers a matrix that is too large with a bare status.
void check_solver(cusolverStatus_t status, const char* call, int64_t side = 0) {
  if (status == CUSOLVER_STATUS_SUCCESS) return;
  fail(Fault::kDevice, "{} failed with status {}{}", call, static_cast<int>(status),
       side > 0 ? fmt::format(" on a {0} x {0} matrix", side) : "");
}

/// CUDA would load each kernel at its first launch, which can wait for a collective in the middle of a step.
/// This also finds out early that the build has no code for this GPU.
void load_kernels() {
  for (size_t index = 0; index < std::variant_size_v<Kernel>; ++index) {
    cudaFuncAttributes attributes{};
    check_cuda(cudaFuncGetAttributes(&attributes, kernel_entry(index)),
               "loading the kernels: cudaFuncGetAttributes");
  }
}

class CudaDevice final : public Device {
 public:
  explicit CudaDevice(std::shared_ptr<CudaContext> context) : context_(std::move(context)) {
    const OnDevice scope(context_->device);
    load_kernels();
    switched_ = make_event();
    wake();
  }

  ~CudaDevice() override { closing_.emplace(context_->device, std::nothrow); }

  DeviceTraits traits() const override { return traits_of(Processor::kGpu, 1); }

  std::string describe() const override {
    int runtime = 0;
    int driver = 0;
    check_cuda(cudaRuntimeGetVersion(&runtime), "cudaRuntimeGetVersion");
    check_cuda(cudaDriverGetVersion(&driver), "cudaDriverGetVersion");
    return fmt::format("GPU {}, CUDA runtime {}, driver {}, cuBLAS {}", context_->device, runtime, driver,
                       products_->version());
  }

  void* allocate(int64_t bytes) override {
    const OnDevice scope(context_->device);
    void* memory = nullptr;
    const cudaError_t status = cudaMalloc(&memory, bytes);
    if (!succeeded(status)) {
      throw OutOfMemory(fmt::format("cudaMalloc failed for {} on GPU {}: {}",
                                    format_bytes(static_cast<double>(bytes)), context_->device,
                                    cudaGetErrorString(status)));
    }
    return memory;
  }
  void* allocate_to_register(int64_t bytes) override {
    const OnDevice scope(context_->device);
    void* memory = nullptr;
    if (const ncclResult_t result = ncclMemAlloc(&memory, bytes); result != ncclSuccess) {
      throw OutOfMemory(fmt::format("for {} on GPU {}, ncclMemAlloc failed: {}",
                                    format_bytes(static_cast<double>(bytes)), context_->device,
                                    ncclGetErrorString(result)));
    }
    return from_nccl_.emplace_back(memory);
  }
  void release(void* memory) noexcept override {
    const OnDevice scope(context_->device, std::nothrow);
    if (std::erase(from_nccl_, memory) > 0) return static_cast<void>(ncclMemFree(memory));
    succeeded(cudaFree(memory));
  }

  void zero(void* memory, int64_t bytes) override {
    const OnDevice scope(context_->device);
    if (bytes > 0) check_cuda(cudaMemsetAsync(memory, 0, bytes, context_->compute), "cudaMemsetAsync");
  }
  void upload(void* to, const void* host, int64_t bytes) override {
    copy(to, host, bytes, cudaMemcpyHostToDevice);
  }
  void download(void* host, const void* from, int64_t bytes) override {
    copy(host, from, bytes, cudaMemcpyDeviceToHost);
  }

  void finish() override { drain(true); }

  void launch(const Kernel& kernel) override {
    const OnDevice scope(context_->device);
    std::visit(
        [&](auto functor) {
          static_assert(std::is_trivially_copyable_v<decltype(functor)> && sizeof functor < 4000);
          int64_t blocks = functor.blocks();
          if (blocks == 0) return;
          void* arguments[] = {&functor, &blocks};
          const dim3 grid(static_cast<unsigned>(std::min(blocks, kMaxGrid)));
          check_cuda(cudaLaunchKernel(kernel_entry(kernel.index()), grid, dim3(kGpuLanes), arguments, 0,
                                      context_->compute),
                     "cudaLaunchKernel");
        },
        kernel);
  }

  void gemm(const Gemm& g) override {
    const OnDevice scope(context_->device);
    if (g.has_addend() && products_->multiply_apart(g)) return;
    if (g.has_addend()) launch(Combine{g.addend, g.c});
    products_->multiply(g);
  }
  void make_room(bool wanted) override { products_->make_room(wanted); }

  void reserve_factorisations(int64_t n, int64_t batch, int /*workers*/) override {
    const OnDevice scope(context_->device);
    for (const int64_t count : {int64_t{1}, batch})
      reserve_eigensolver(CUDA_R_32F, nullptr, nullptr, n, count);
    reserve_qr(nullptr, as_int(n));
  }
  void eigendecompose(float* matrices, float* values, int64_t n, int64_t batch, int* status) override {
    const int64_t each = CANZONA_BATCHED_SOLVER ? batch : 1;
    for (int64_t i = 0; i < batch; i += each)
      syevd(CUDA_R_32F, matrices + i * n * n, values + i * n, n, each, status + i);
  }
  void eigendecompose(double* matrix, double* values, int64_t n, int* status) override {
    syevd(CUDA_R_64F, matrix, values, n, 1, status);
  }

  void orthonormalise(float* matrix, int64_t side, int* factored, int* expanded) override {
    const OnDevice scope(context_->device);
    const int n = as_int(side);
    const int length = reserve_qr(matrix, n);
    auto* tau = solver_workspace_.get<float>();
    float* work = tau + tau_elements(n);
    finish();  // the solver may wait for the stream itself, with no deadline
    // Our rows are cuSOLVER's columns.
    check_solver(cusolverDnSgeqrf(solver(), n, n, matrix, n, tau, work, length, factored), "cusolverDnSgeqrf",
                 n);
    check_solver(cusolverDnSorgqr(solver(), n, n, n, matrix, n, tau, work, length, expanded),
                 "cusolverDnSorgqr", n);
  }

  int64_t workspace_bytes() const override { return blas_workspace_.bytes() + solver_workspace_.bytes(); }
  void rest() override {
    const OnDevice scope(context_->device);
    products_.reset();
    solver_parameters_.reset();
    solver_.reset();
    blas_workspace_ = {};
    solver_workspace_ = {};
  }
  void wake() override {
    if (products_) return;
    const OnDevice scope(context_->device);
    blas_workspace_ = Allocation(*this, kBlasWorkspaceBytes);
    products_.emplace(*context_, blas_workspace_.get());
  }

  void* stream() const override { return context_->compute; }
  void set_stream(void* stream) override {
    auto* const next = static_cast<cudaStream_t>(stream);
    if (next == context_->compute) return;
    const OnDevice scope(context_->device);
    const NvtxRange range("change of stream");
    check_cuda(cudaEventRecord(switched_.get(), context_->compute), "cudaEventRecord");
    check_cuda(cudaStreamWaitEvent(next, switched_.get(), 0), "cudaStreamWaitEvent");
    context_->compute = next;
    if (products_) products_->bind();
    bind_solver();
  }

  void push_range(const char* name) override { nvtx_push(name); }
  void pop_range() override { nvtx_pop(); }

 private:
  /// Polls, because cudaStreamSynchronize has no deadline. A stuck collective is reported, by name, sooner.
  void drain(bool may_be_stuck) {
    const OnDevice scope(context_->device);
    const Stopwatch waited;
    while (!is_done(cudaStreamQuery(context_->compute), "cudaStreamQuery")) {
      if (may_be_stuck) context_->raise_if_failed();
      if (waited.seconds() > 2 * context_->timeout_seconds) {
        fail(Fault::kDevice, "GPU {} did not finish its work within {:.0f} s", context_->device,
             waited.seconds());
      }
      waited.pause();
    }
    context_->raise_if_failed();  // an aborted collective lets the stream finish, with wrong data
  }

  void bind_solver() {
    if (solver_) check_solver(cusolverDnSetStream(solver_.get(), context_->compute), "cusolverDnSetStream");
  }

  /// A copy from or to pageable memory may wait for the stream with no deadline, so the stream is drained
  /// first.
  void copy(void* to, const void* from, int64_t bytes, cudaMemcpyKind kind) {
    if (bytes == 0) return;
    const OnDevice scope(context_->device);
    finish();
    check_cuda(cudaMemcpyAsync(to, from, bytes, kind, context_->compute), "cudaMemcpyAsync");
    drain(false);  // a failure elsewhere must not end the call while the copy may still write to the host
  }

  /// Muon never needs it.
  cusolverDnHandle_t solver() {
    if (!solver_) {
      cusolverDnHandle_t solver = nullptr;
      check_solver(cusolverDnCreate(&solver), "cusolverDnCreate");
      solver_.reset(solver);
      cusolverDnParams_t parameters = nullptr;
      check_solver(cusolverDnCreateParams(&parameters), "cusolverDnCreateParams");
      solver_parameters_.reset(parameters);
      bind_solver();
    }
    return solver_.get();
  }

  void reserve_eigensolver(cudaDataType_t type, void* matrices, void* values, int64_t n, int64_t batch) {
    size_t on_device = 0;
    size_t on_host = 0;
    const auto ask = [&, handle = solver()](auto routine, const char* name, auto... count) {
      check_solver(routine(handle, solver_parameters_.get(), CUSOLVER_EIG_MODE_VECTOR, CUBLAS_FILL_MODE_LOWER,
                           n, type, matrices, n, type, values, type, &on_device, &on_host, count...),
                   name, n);
    };
#if CANZONA_BATCHED_SOLVER
    if (batch > 1) ask(cusolverDnXsyevBatched_bufferSize, "cusolverDnXsyevBatched_bufferSize", batch);
#endif
    if (batch == 1) ask(cusolverDnXsyevd_bufferSize, "cusolverDnXsyevd_bufferSize");
    grow(*this, solver_workspace_, static_cast<int64_t>(on_device));
    host_workspace_.resize(std::max(host_workspace_.size(), on_host));
  }

  void syevd(cudaDataType_t type, void* matrices, void* values, int64_t n, int64_t batch, int* status) {
    const OnDevice scope(context_->device);
    reserve_eigensolver(type, matrices, values, n, batch);
    finish();  // the solver waits for the stream itself, with no deadline
    const auto solve = [&](auto routine, const char* name, auto... count) {
      check_solver(
          routine(solver(), solver_parameters_.get(), CUSOLVER_EIG_MODE_VECTOR, CUBLAS_FILL_MODE_LOWER, n,
                  type, matrices, n, type, values, type, solver_workspace_.get(), solver_workspace_.bytes(),
                  host_workspace_.data(), host_workspace_.size(), status, count...),
          name, n);
    };
#if CANZONA_BATCHED_SOLVER
    if (batch > 1) solve(cusolverDnXsyevBatched, "cusolverDnXsyevBatched", batch);
#endif
    if (batch == 1) solve(cusolverDnXsyevd, "cusolverDnXsyevd");
  }

  static int64_t tau_elements(int n) { return round_up(n, 64); }  // keeps the work array after it aligned

  /// Returns the length of the work array.
  int reserve_qr(float* matrix, int n) {
    int to_factor = 0;
    int to_expand = 0;
    check_solver(cusolverDnSgeqrf_bufferSize(solver(), n, n, matrix, n, &to_factor),
                 "cusolverDnSgeqrf_bufferSize", n);
    check_solver(cusolverDnSorgqr_bufferSize(solver(), n, n, n, matrix, n, nullptr, &to_expand),
                 "cusolverDnSorgqr_bufferSize", n);
    if (std::min(to_factor, to_expand) < 0)
      fail(Fault::kDevice, "cuSOLVER cannot factorise a {0} x {0} matrix; lower max_preconditioner_dim", n);
    const int length = std::max(to_factor, to_expand);
    grow(*this, solver_workspace_, 4 * (tau_elements(n) + length));
    return length;
  }

  std::shared_ptr<CudaContext> context_;
  std::optional<OnDevice> closing_;  // keeps our GPU current while the members below are destroyed
  Event switched_;
  std::vector<void*> from_nccl_;
  Allocation blas_workspace_;
  Allocation solver_workspace_;
  std::vector<char> host_workspace_;
  std::optional<CudaProducts> products_;
  Owned<cusolverDnParams_t, cusolverDnDestroyParams> solver_parameters_;
  Owned<cusolverDnHandle_t, cusolverDnDestroy> solver_;
};

}  // namespace

std::unique_ptr<Device> make_cuda_device(std::shared_ptr<CudaContext> context) {
  return std::make_unique<CudaDevice>(std::move(context));
}

}  // namespace canzona
