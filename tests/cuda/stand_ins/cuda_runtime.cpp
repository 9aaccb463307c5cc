#include <cstring>
#include <optional>
#include <utility>

#include "runtime/device/lanes.h"
#include "tests/cuda/stand_ins/handles.h"
#include "tests/cuda/stand_ins/kernels.h"
#include "tests/cuda/stand_ins/memory.h"
#include "tests/cuda/stand_ins/streams.h"

using namespace canzona::stand_in;

struct CUevent_st {
  static constexpr const char* kKind = "CUDA event";
  std::optional<Clock> recorded;
};

namespace {

constexpr int kHighestPriority = -5;

thread_local cudaError_t last_error = cudaSuccess;
thread_local cudaStreamCaptureMode capture_mode = cudaStreamCaptureModeGlobal;

/// Even cudaErrorNotReady is kept, since nothing promises that it is not.
cudaError_t failure(cudaError_t status = cudaErrorUnknown) { return last_error = status; }

cudaError_t query(const Clock& clock) {
  require(on_first_thread() || capture_mode != cudaStreamCaptureModeGlobal,
          "a query from another thread would spoil a graph capture");
  const bool dawdles = on_first_thread() && random_below(4) == 0;
  return !dawdles && poll(clock) ? cudaSuccess : failure(cudaErrorNotReady);
}

const Clock& clock_of(cudaEvent_t event) {
  require(checked(event).recorded.has_value(), "an event was used that has never been recorded");
  return *event->recorded;
}

}  // namespace

cudaError_t cudaGetLastError() { return std::exchange(last_error, cudaSuccess); }
cudaError_t cudaPeekAtLastError() { return last_error; }
const char* cudaGetErrorString(cudaError_t error) {
  return error == cudaErrorNoDevice ? "no CUDA-capable device" : "an injected CUDA error";
}

cudaError_t cudaGetDeviceCount(int* count) {
  const Call call(__func__);
  if (gpu_count() == 0) return failure(cudaErrorNoDevice);
  *count = gpu_count();
  return call.fails() ? failure() : cudaSuccess;
}

/// Those of an H100.
cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr attribute, int device) {
  const Call call(__func__);
  if (call.fails()) return failure();
  if (device < 0 || device >= gpu_count()) return failure(cudaErrorInvalidDevice);
  require(attribute == cudaDevAttrMultiProcessorCount || attribute == cudaDevAttrComputeCapabilityMajor,
          "cudaDeviceGetAttribute: the attribute has no stand-in");
  *value = attribute == cudaDevAttrMultiProcessorCount ? 132 : 9;
  return cudaSuccess;
}

cudaError_t cudaGetDevice(int* device) {
  const Call call(__func__);
  if (call.fails()) return failure();
  *device = current_gpu();
  return cudaSuccess;
}

cudaError_t cudaSetDevice(int device) {
  const Call call(__func__);
  if (call.fails()) return failure();
  require(device >= 0 && device < gpu_count(), "there is no GPU {}", device);
  current_gpu() = device;
  use_context();
  return cudaSuccess;
}

cudaError_t cudaThreadExchangeStreamCaptureMode(cudaStreamCaptureMode* mode) {
  const Call call(__func__);
  if (call.fails()) return failure();
  std::swap(*mode, capture_mode);
  return cudaSuccess;
}

cudaError_t cudaMalloc(void** memory, size_t bytes) {
  const Call call(__func__);
  if (call.fails()) return failure(cudaErrorMemoryAllocation);
  *memory = allocate(bytes);
  return cudaSuccess;
}

cudaError_t cudaFree(void* memory) {
  Call call(__func__);
  synchronise(call, all_work());
  release(memory);
  return call.fails() ? failure() : cudaSuccess;
}

cudaError_t cudaMemsetAsync(void* memory, int value, size_t bytes, cudaStream_t stream) {
  Call call(__func__);
  if (call.fails()) return failure();
  submit(call, stream_of(stream), __func__, [=](Footprint& footprint) {
    footprint.writes(memory, bytes);
    std::memset(memory, value, bytes);
  });
  return cudaSuccess;
}

/// A source on the host is copied at once, as pageable memory is. A destination there is written late.
cudaError_t cudaMemcpyAsync(void* to, const void* from, size_t bytes, cudaMemcpyKind kind,
                            cudaStream_t stream) {
  Call call(__func__);
  if (call.fails()) return failure();
  const bool from_device = kind == cudaMemcpyDeviceToHost || kind == cudaMemcpyDeviceToDevice;
  const bool to_device = kind == cudaMemcpyHostToDevice || kind == cudaMemcpyDeviceToDevice;
  require(is_device_address(from) == from_device && is_device_address(to) == to_device,
          "cudaMemcpyAsync: the pointers do not match the direction");
  const std::string staged(static_cast<const char*>(from), from_device ? 0 : bytes);
  submit(call, stream_of(stream), __func__, [=](Footprint& footprint) {
    if (from_device) footprint.reads(from, bytes);
    if (to_device) footprint.writes(to, bytes);
    std::memcpy(to, from_device ? from : staged.data(), bytes);
  });
  return cudaSuccess;
}

cudaError_t cudaDeviceGetStreamPriorityRange(int* lowest, int* highest) {
  const Call call(__func__);
  if (call.fails()) return failure();
  use_context();
  *lowest = 0;
  *highest = kHighestPriority;
  return cudaSuccess;
}

cudaError_t cudaStreamCreateWithPriority(cudaStream_t* stream, unsigned flags, int priority) {
  const Call call(__func__);
  if (call.fails()) return failure();
  require(flags == cudaStreamNonBlocking, "this stream would take turns with the default stream");
  *stream = make_stream(priority < 0);
  return cudaSuccess;
}

cudaError_t cudaStreamDestroy(cudaStream_t stream) {
  const Call call(__func__);
  destroy(stream);
  return call.fails() ? failure() : cudaSuccess;
}

cudaError_t cudaStreamQuery(cudaStream_t stream) {
  const Call call(__func__);
  return call.fails() ? failure() : query(stream_of(stream).clock);
}

cudaError_t cudaStreamWaitEvent(cudaStream_t stream, cudaEvent_t event, unsigned /*flags*/) {
  Call call(__func__);
  if (call.fails()) return failure();
  Stream& waiting = stream_of(stream);
  if (!range_matches(waiting.urgent ? "drop_start_wait" : "drop_compute_wait"))
    submit_wait(call, waiting, clock_of(event));
  return cudaSuccess;
}

cudaError_t cudaEventCreateWithFlags(cudaEvent_t* event, unsigned /*flags*/) {
  const Call call(__func__);
  if (call.fails()) return failure();
  *event = make_handle<CUevent_st>();
  return cudaSuccess;
}

cudaError_t cudaEventDestroy(cudaEvent_t event) {
  const Call call(__func__);
  destroy(event);
  return call.fails() ? failure() : cudaSuccess;
}

cudaError_t cudaEventRecord(cudaEvent_t event, cudaStream_t stream) {
  Call call(__func__);
  if (call.fails()) return failure();
  submit(call, stream_of(stream), __func__, [](Footprint& /*none*/) {});
  checked(event).recorded = stream_of(stream).clock;
  return cudaSuccess;
}

cudaError_t cudaEventQuery(cudaEvent_t event) {
  const Call call(__func__);
  return call.fails() ? failure() : query(clock_of(event));
}

cudaError_t cudaFuncGetAttributes(cudaFuncAttributes* attributes, const void* function) {
  const Call call(__func__);
  if (call.fails()) return failure(cudaErrorNoKernelImageForDevice);
  use_context();
  *attributes = {};
  const_cast<KernelEntry*>(static_cast<const KernelEntry*>(function))->loaded = true;
  return cudaSuccess;
}

cudaError_t cudaLaunchKernel(const void* function, dim3 grid, dim3 block, void** arguments, size_t /*shared*/,
                             cudaStream_t stream) {
  Call call(__func__);
  if (call.fails()) return failure();
  const auto& entry = *static_cast<const KernelEntry*>(function);
  require(entry.loaded, "a kernel was not loaded before its launch, which may then wait for the GPU");
  require(grid.x >= 1 && grid.x <= INT32_MAX && grid.y * grid.z == 1 && block.x == canzona::kGpuLanes &&
              block.y * block.z == 1,
          "a launch of {} blocks of {} threads", grid.x, block.x);
  submit(call, stream_of(stream), __func__, entry.bind(arguments));
  return cudaSuccess;
}

cudaError_t cudaRuntimeGetVersion(int* version) {
  const Call call(__func__);
  if (call.fails()) return failure();
  *version = CUDART_VERSION;
  return cudaSuccess;
}

cudaError_t cudaDriverGetVersion(int* version) {
  const Call call(__func__);
  if (call.fails()) return failure();
  *version = CUDART_VERSION;
  return cudaSuccess;
}
