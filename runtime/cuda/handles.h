#pragma once

#include <cuda_runtime_api.h>

#include <algorithm>
#include <chrono>
#include <memory>
#include <mutex>
#include <new>
#include <string>
#include <thread>

#include "runtime/cuda/gpu_only.h"
#include "schemas/support/error.h"

namespace canzona {

/// CUDA also keeps a failure for the thread's next cudaGetLastError, where a trainer would take it for its
/// own.
inline bool succeeded(cudaError_t status) {
  if (status != cudaSuccess && cudaPeekAtLastError() == status) static_cast<void>(cudaGetLastError());
  return status == cudaSuccess;
}

inline void check_cuda(cudaError_t status, const char* call) {
  if (!succeeded(status)) fail(Fault::kDevice, "{} failed: {}", call, cudaGetErrorString(status));
}

/// Whether a stream or an event has finished, from the result of asking.
inline bool is_done(cudaError_t status, const char* call) {
  if (status != cudaErrorNotReady) check_cuda(status, call);
  return succeeded(status);
}

/// Owns a handle that `Destroy` ends. A destructor has no one to report to, so its result is dropped.
template <auto Destroy>
struct Destroyer {
  template <class T>
  void operator()(T* handle) const {
    [[maybe_unused]] const auto status = Destroy(handle);
    if constexpr (std::is_same_v<decltype(status), const cudaError_t>) succeeded(status);
  }
};
template <class Handle, auto Destroy>
using Owned = std::unique_ptr<std::remove_pointer_t<Handle>, Destroyer<Destroy>>;

using Event = Owned<cudaEvent_t, cudaEventDestroy>;
inline Event make_event() {
  cudaEvent_t event = nullptr;
  check_cuda(cudaEventCreateWithFlags(&event, cudaEventDisableTiming), "cudaEventCreateWithFlags");
  return Event(event);
}

/// Makes a GPU current for a scope, and leaves the caller's as it was.
class OnDevice {
 public:
  explicit OnDevice(int device) : device_(device) {
    check_cuda(cudaGetDevice(&before_), "cudaGetDevice");
    if (before_ != device_) check_cuda(cudaSetDevice(device_), "cudaSetDevice");
  }
  /// For destructors, which go on regardless.
  OnDevice(int device, std::nothrow_t /*tag*/) noexcept : device_(device) {
    if (!succeeded(cudaGetDevice(&before_))) before_ = device_;
    if (before_ != device_) succeeded(cudaSetDevice(device_));
  }
  OnDevice(const OnDevice&) = delete;
  ~OnDevice() {
    if (before_ != device_) succeeded(cudaSetDevice(before_));
  }

 private:
  int device_;
  int before_ = 0;
};

class NvtxRange {
 public:
  explicit NvtxRange(const char* name) { nvtx_push(name); }
  NvtxRange(const NvtxRange&) = delete;
  ~NvtxRange() { nvtx_pop(); }
};

class Stopwatch {
 public:
  double seconds() const {
    return std::chrono::duration<double>(std::chrono::steady_clock::now() - start_).count();
  }
  /// Between polls: most waits are short, and a long one should leave the core to others.
  void pause() const {
    if (seconds() < 1e-3) return std::this_thread::yield();
    std::this_thread::sleep_for(std::chrono::microseconds(50));
  }

 private:
  std::chrono::steady_clock::time_point start_ = std::chrono::steady_clock::now();
};

inline int attribute_of(int gpu, cudaDeviceAttr attribute) {
  int value = 0;
  check_cuda(cudaDeviceGetAttribute(&value, attribute, gpu), "cudaDeviceGetAttribute");
  return value;
}

/// What the device and the communicator share.
class CudaContext {
 public:
  CudaContext(int gpu, cudaStream_t trainer_stream, double timeout)
      : device(gpu),
        compute(trainer_stream),
        timeout_seconds(timeout),
        multiprocessors(attribute_of(gpu, cudaDevAttrMultiProcessorCount)),
        collective_blocks(std::min(attribute_of(gpu, cudaDevAttrComputeCapabilityMajor) >= 10 ? 32 : 16,
                                   multiprocessors / 4)) {}

  const int device;
  cudaStream_t compute;
  const double timeout_seconds;
  const int multiprocessors;
  /// A collective's blocks keep their multiprocessors while it waits, and a product that counted on all of
  /// them then takes two rounds. So a TP group's collectives get this many, and the products beside them the
  /// rest.
  const int collective_blocks;

  /// Any thread may report that communication has failed. The first report stands.
  void report(const std::string& failure) {
    const std::scoped_lock lock(mutex_);
    if (failure_.empty()) failure_ = failure;
  }
  void raise_if_failed() {
    const std::scoped_lock lock(mutex_);
    if (!failure_.empty()) throw Error(Fault::kCommunication, failure_);
  }

 private:
  std::mutex mutex_;
  std::string failure_;
};

}  // namespace canzona
