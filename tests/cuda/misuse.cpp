// cuda-misuse NAME: breaks one rule of CUDA, cuBLAS, cuSOLVER or NCCL, to show that the stand-ins notice. The
// cases whose names start with "nccl" need two ranks. A few break no rule, and print what they see.

#include <cublas_v2.h>
#include <cusolverDn.h>
#include <fmt/ranges.h>
#include <mpi.h>
#include <nccl.h>

#include <array>
#include <functional>
#include <map>
#include <thread>

#include "runtime/cuda/gpu_only.h"
#include "runtime/device/kernel.h"
#include "tests/cuda/stand_ins/control.h"

namespace canzona::test {
namespace {

constexpr int kFloats = 64;
int rank = 0;

float* floats() {
  void* memory = nullptr;
  cudaMalloc(&memory, kFloats * sizeof(float));
  return static_cast<float*>(memory);
}

cudaStream_t new_stream() {
  cudaStream_t stream = nullptr;
  cudaStreamCreateWithPriority(&stream, cudaStreamNonBlocking, 0);
  return stream;
}

cudaEvent_t new_event() {
  cudaEvent_t event = nullptr;
  cudaEventCreateWithFlags(&event, cudaEventDisableTiming);
  return event;
}

void drain(cudaStream_t stream = nullptr) {
  while (cudaStreamQuery(stream) == cudaErrorNotReady) std::this_thread::yield();
}

void show(const float* data) {
  std::array<float, 2> host{};
  cudaMemcpyAsync(host.data(), data, sizeof host, cudaMemcpyDeviceToHost, nullptr);
  drain();
  fmt::print("rank {} holds {}\n", rank, fmt::join(host, " "));
}

/// Sets a row to zero.
void launch(float* data, int64_t count, unsigned threads = kGpuLanes, bool load = true) {
  const View row = View::dense({data}, 1, count);
  Combine functor{row, row, 0};
  const void* entry = kernel_entry(Kernel(functor).index());
  cudaFuncAttributes attributes{};
  if (load) cudaFuncGetAttributes(&attributes, entry);
  int64_t blocks = functor.blocks();
  std::array<void*, 2> arguments{&functor, &blocks};
  cudaLaunchKernel(entry, dim3(1), dim3(threads), arguments.data(), 0, nullptr);
}

cublasHandle_t new_blas() {
  cublasHandle_t blas = nullptr;
  cublasCreate(&blas);
  cublasSetMathMode(blas, CUBLAS_MATH_DISALLOW_REDUCED_PRECISION_REDUCTION);
  cublasSetWorkspace(blas, floats(), kFloats);
  return blas;
}

/// c = a a, with sides of 4.
void gemm(const float* a, int lda, float* c, int batch = 1, cublasHandle_t blas = new_blas()) {
  const float one = 1;
  const float zero = 0;
  cublasGemmStridedBatchedEx(blas, CUBLAS_OP_N, CUBLAS_OP_N, 4, 4, 4, &one, a, CUDA_R_32F, lda, 0, a,
                             CUDA_R_32F, 4, 0, &zero, c, CUDA_R_32F, 4, 8, batch, CUBLAS_COMPUTE_32F,
                             CUBLAS_GEMM_DEFAULT);
}

void factor_with_short_workspace() {
  cusolverDnHandle_t solver = nullptr;
  cusolverDnCreate(&solver);
  int length = 0;
  cusolverDnSgeqrf_bufferSize(solver, 2, 2, nullptr, 2, &length);
  cusolverDnSgeqrf(solver, 2, 2, floats(), 2, floats(), floats(), length - 1,
                   reinterpret_cast<int*>(floats()));
}

/// The streams run in the right order here, by luck: it is another thread that saw the first one finish.
void race_in_a_lucky_order() {
  float* data = floats();
  cudaStream_t other = new_stream();
  cudaMemsetAsync(data, 0, 8, other);
  std::thread([&] {
    cudaStreamCaptureMode mode = cudaStreamCaptureModeRelaxed;
    cudaThreadExchangeStreamCaptureMode(&mode);
    drain(other);
  }).join();
  show(data + 1);
}

/// Prints in which order two streams that no event joins were run.
void show_order() {
  const std::array streams{new_stream(), new_stream()};
  std::array<float, 2> seen{};
  for (int i = 0; i < 2; ++i)
    cudaMemcpyAsync(&seen[i], floats(), sizeof(float), cudaMemcpyDeviceToHost, streams[i]);
  fmt::print("before: {}\n", fmt::join(seen, " "));
  drain(streams[0]);
  fmt::print("after: {}\n", fmt::join(seen, " "));
}

void settle(ncclComm_t comm) {
  for (ncclResult_t state = ncclInProgress; state == ncclInProgress; std::this_thread::yield())
    ncclCommGetAsyncError(comm, &state);
}

ncclComm_t connect(char name = 0) {
  ncclComm_t comm = nullptr;
  ncclConfig_t config = NCCL_CONFIG_INITIALIZER;
  config.blocking = 0;
  ncclCommInitRankConfig(&comm, 2, ncclUniqueId{{name}}, rank, &config);
  settle(comm);
  return comm;
}

void start_sum(ncclComm_t comm, const float* from, float* to, size_t count = 2,
               cudaStream_t stream = nullptr) {
  ncclGroupStart();
  ncclAllReduce(from, to, count, ncclFloat32, ncclSum, comm, stream);
  ncclGroupEnd();
}

void sum(const float* from, float* to, size_t count = 2, cudaStream_t stream = nullptr,
         ncclComm_t comm = connect()) {
  start_sum(comm, from, to, count, stream);
  settle(comm);
}

void grouped(const std::function<void(ncclComm_t)>& calls) {
  ncclComm_t comm = connect();
  ncclGroupStart();
  calls(comm);
  ncclGroupEnd();
  settle(comm);
}

/// The watchdog's poll carries out the launch. It has no range open, and has seen the earlier write finish.
void race_with_a_launch_on_another_thread() {
  ncclComm_t comm = connect();
  float* data = floats();
  cudaStream_t writer = new_stream();
  cudaStream_t sender = new_stream();
  cudaMemsetAsync(data, 0, sizeof(float), writer);
  nvtx_push("a sum");
  start_sum(comm, data, data, 2, sender);
  nvtx_pop();
  std::thread([&] {
    cudaSetDevice(0);
    cudaStreamCaptureMode mode = cudaStreamCaptureModeRelaxed;
    cudaThreadExchangeStreamCaptureMode(&mode);
    drain(writer);
    settle(comm);
  }).join();
  drain(sender);
}

// clang-format off
const std::map<std::string, std::function<void()>> kCases{
    {"fresh-memory", [] { show(floats()); }},
    {"order", show_order},
    {"host-read", [] { fmt::print("{}", *floats()); }},
    {"copy-direction", [] { float host = 0; cudaMemcpyAsync(floats(), &host, 4, cudaMemcpyDeviceToHost, nullptr); }},
    {"kernel-host-pointer", [] { static float host; launch(&host, 1); }},
    {"kernel-overrun", [] { launch(floats(), kFloats + 1); }},
    {"kernel-after-free", [] { float* data = floats(); cudaFree(data); launch(data, 1); }},
    {"kernel-threads", [] { launch(floats(), 1, kGpuLanes / 2); }},
    {"kernel-not-loaded", [] { launch(floats(), 1, kGpuLanes, false); }},
    {"race", race_in_a_lucky_order},
    {"unrecorded-event", [] { cudaStreamWaitEvent(nullptr, new_event(), 0); }},
    {"destroyed-stream", [] { cudaStream_t stream = new_stream(); cudaStreamDestroy(stream); drain(stream); }},
    {"second-context", [] { cudaSetDevice(1); cudaSetDevice(0); }},
    {"wrong-gpu", [] { float* data = floats(); cudaSetDevice(1); cudaFree(data); }},
    {"query-in-capture", [] { std::thread([] { drain(); }).join(); }},
    {"leak", [] { floats(); std::exit(0); }},
    {"gemm-leading", [] { gemm(floats(), 3, floats()); }},
    {"gemm-extent", [] { gemm(floats(), 21, floats()); }},
    {"gemm-alias", [] { float* data = floats(); gemm(data, 4, data + 15); }},
    {"gemm-batch", [] { gemm(floats(), 4, floats(), 2); }},
    {"gemm-workspace", [] {
       cublasHandle_t blas = new_blas();
       cublasSetStream(blas, nullptr);
       gemm(floats(), 4, floats(), 1, blas);
     }},
    {"solver-workspace", factor_with_short_workspace},
    {"nccl-host-pointer", [] { static std::array<float, 2> host; sum(host.data(), floats()); }},
    {"nccl-counts", [] { sum(floats(), floats(), 2 + rank); }},
    {"nccl-roots", [] {
       grouped([](ncclComm_t comm) { ncclBroadcast(floats(), floats(), 2, ncclFloat32, rank, comm, nullptr); });
     }},
    {"nccl-fused", [] {
       grouped([](ncclComm_t comm) { for (const int root : {0, 1}) ncclBroadcast(floats(), floats(), 2, ncclFloat32, root, comm, nullptr); });
     }},
    {"nccl-order", [] {
       const std::array comms{connect(0), connect(1)};
       cudaStream_t ours = new_stream();
       for (const int i : {rank, 1 - rank}) sum(floats(), floats(), 2, i == 0 ? nullptr : ours, comms[i]);
     }},
    {"nccl-in-place", [] { float* data = floats(); sum(data, data + 1); }},
    {"nccl-unpaired", [] {
       grouped([](ncclComm_t comm) { if (rank == 0) ncclSend(floats(), 2, ncclFloat32, 1, comm, nullptr); });
     }},
    {"nccl-crossed", [] {
       const std::array comms{connect(0), connect(1)};
       for (const int i : {rank, 1 - rank}) sum(floats(), floats(), 2, nullptr, comms[i]);
     }},
    {"nccl-two-streams", [] { for (const char i : {0, 1}) sum(floats(), floats(), 2, new_stream(), connect(i)); }},
    {"nccl-late-launch", race_with_a_launch_on_another_thread},
    {"nccl-early-event", [] { start_sum(connect(), floats(), floats()); cudaEventRecord(new_event(), nullptr); }},
    {"nccl-early-call", [] { ncclComm_t comm = connect(); for (int i = 0; i < 2; ++i) start_sum(comm, floats(), floats()); }},
    {"nccl-lone-abort", [] { ncclComm_t idle = connect(1); sum(floats(), floats()); ncclCommAbort(idle); }},
    {"nccl-destroy", [] { ncclCommDestroy(connect()); }},
    {"nccl-freed-result", [] {
       ncclConfig_t config = NCCL_CONFIG_INITIALIZER;
       ncclCommSplit(connect(), 0, rank, std::make_unique<ncclComm_t>().get(), &config);
     }},
    {"nccl-reduce", [] {
       float* data = floats();
       const std::array<float, 2> host{1.F + rank, 10.F + rank};
       cudaMemcpyAsync(data, host.data(), sizeof host, cudaMemcpyHostToDevice, nullptr);
       grouped([&](ncclComm_t comm) { ncclReduce(data, data, 2, ncclFloat32, ncclSum, 0, comm, nullptr); });
       show(data);
     }},
};
// clang-format on

}  // namespace
}  // namespace canzona::test

int main(int argc, char** argv) {
  using namespace canzona;
  try {
    const std::string name = argc == 2 ? argv[1] : "";
    const bool several = name.starts_with("nccl");
    if (several) {
      MPI_Init(nullptr, nullptr);
      MPI_Comm_rank(MPI_COMM_WORLD, &test::rank);
    }
    test::kCases.at(name)();
    test::drain();
    if (several) {
      stand_in::barrier();
      MPI_Finalize();
    }
    std::fflush(stdout);
    std::_Exit(0);  // before the check for leaks, which only one case is about
  } catch (const std::exception& error) {
    std::fprintf(stderr, "cuda-misuse: %s\n", error.what());
    return 1;
  }
}
