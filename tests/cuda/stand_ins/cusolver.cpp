#include <cusolverDn.h>

#include <algorithm>
#include <cmath>
#include <cstring>

#include "runtime/cpu/lapack.h"
#include "tests/cuda/stand_ins/handles.h"
#include "tests/cuda/stand_ins/memory.h"
#include "tests/cuda/stand_ins/numbers.h"
#include "tests/cuda/stand_ins/streams.h"

using namespace canzona::stand_in;

struct cusolverDnContext {
  static constexpr const char* kKind = "cuSOLVER handle";
  cudaStream_t stream = nullptr;
};
struct cusolverDnParams {
  static constexpr const char* kKind = "set of cuSOLVER parameters";
};

namespace {

constexpr cusolverStatus_t kSolverInjected = CUSOLVER_STATUS_INTERNAL_ERROR;

// The sizes differ from one another, so that mixing them up is seen.
size_t eigen_device_bytes(int64_t n, cudaDataType type) { return (2 * n * n + 100) * size_of(type); }
size_t eigen_host_bytes(int64_t n) { return 8 * n + 24; }
int factor_floats(int n) { return 3 * n * n + 7; }
int expand_floats(int n) { return 4 * n * n + 1; }

void check_square(int64_t m, int64_t n, int64_t leading) {
  require(n > 0 && m == n && leading >= n, "cuSOLVER: a {} x {} matrix with leading dimension {}", m, n,
          leading);
}

void use_workspace(Footprint& footprint, void* workspace, size_t given, size_t needed) {
  require(given >= needed, "cuSOLVER: the workspace has {} bytes, and needs {}", given, needed);
  require(reinterpret_cast<std::uintptr_t>(workspace) % 16 == 0, "cuSOLVER: the workspace is misaligned");
  footprint.writes(workspace, given);
  std::memset(workspace, kPoison, given);
}

template <class T, class Routine>
int syevd(Routine routine, const char* triangle, int n, void* matrix, int leading, void* values) {
  const int length = 2 * n * n + 6 * n + 1;
  const int integer_length = 5 * n + 3;
  std::vector<T> work(length);
  std::vector<int> integers(integer_length);
  int info = 0;
  routine("V", triangle, &n, static_cast<T*>(matrix), &leading, static_cast<T*>(values), work.data(), &length,
          integers.data(), &integer_length, &info, 1, 1);
  return info;
}

bool gives_up(cudaDataType type) {
  const std::string when = switch_text("unconverged");
  return when == "always" || (when == "fp32" && type == CUDA_R_32F);
}

cusolverStatus_t eigen_sizes(const char* name, cusolverDnHandle_t handle, cusolverDnParams_t parameters,
                             int64_t n, cudaDataType type, int64_t leading, size_t* on_device,
                             size_t* on_host, int64_t batch) {
  const Call call(name);
  if (call.fails()) return kSolverInjected;
  checked(handle);
  checked(parameters);
  check_square(n, n, leading);
  require(n * leading * batch <= INT32_MAX && batch <= 32000, "{}: the batch is too large", name);
  *on_device = batch * eigen_device_bytes(n, type);
  *on_host = eigen_host_bytes(n);
  return CUSOLVER_STATUS_SUCCESS;
}

struct Eigenproblem {
  cusolverEigMode_t job;
  cublasFillMode_t triangle;
  int64_t n;
  cudaDataType type;
  void* matrices;
  int64_t leading;
  cudaDataType value_type;
  void* values;
  cudaDataType compute;
  void* on_device;
  size_t device_bytes;
  void* on_host;
  size_t host_bytes;
  int* info;
  int64_t batch;

  cusolverStatus_t solve(const char* name, cusolverDnHandle_t handle, cusolverDnParams_t parameters) const {
    Call call(name);
    if (call.fails()) return kSolverInjected;
    checked(parameters);
    check_square(n, n, leading);
    require(job == CUSOLVER_EIG_MODE_VECTOR && size_of(type) >= 4 && value_type == type && compute == type,
            "{}: an unsupported job or type", name);
    require(host_bytes >= eigen_host_bytes(n), "{}: the host workspace is too small", name);
    std::memset(on_host, kPoison, host_bytes);
    submit(call, stream_of(checked(handle).stream), name, [*this](Footprint& footprint) {
      use_workspace(footprint, on_device, device_bytes, batch * eigen_device_bytes(n, type));
      for (int64_t i = 0; i < batch; ++i)
        solve_one(footprint, static_cast<char*>(matrices) + i * n * leading * size_of(type),
                  static_cast<char*>(values) + i * n * size_of(type), info + i);
    });
    return CUSOLVER_STATUS_SUCCESS;
  }

  void solve_one(Footprint& footprint, void* matrix, void* own_values, int* status) const {
    footprint.writes(matrix, n * leading * size_of(type));
    footprint.writes(own_values, n * size_of(type));
    footprint.writes(status, sizeof *status);
    for (int64_t i = 0; i < n * n; ++i)
      require(std::isfinite(load(type, matrix, i / n * leading + i % n)), "an eigensolver got inf or NaN");
    const char* half = triangle == CUBLAS_FILL_MODE_LOWER ? "L" : "U";
    if (gives_up(type)) {
      *status = 1;
      std::memset(matrix, 0, n * leading * size_of(type));  // finite, so that only the status gives it away
      std::memset(own_values, 0, n * size_of(type));
    } else if (type == CUDA_R_32F) {
      *status = syevd<float>(ssyevd_, half, n, matrix, leading, own_values);
    } else {
      *status = syevd<double>(dsyevd_, half, n, matrix, leading, own_values);
    }
  }
};

}  // namespace

cusolverStatus_t cusolverDnCreate(cusolverDnHandle_t* handle) {
  const Call call(__func__);
  if (call.fails()) return kSolverInjected;
  *handle = make_handle<cusolverDnContext>();
  return CUSOLVER_STATUS_SUCCESS;
}

cusolverStatus_t cusolverDnDestroy(cusolverDnHandle_t handle) {
  const Call call(__func__);
  destroy(handle);
  return call.fails() ? kSolverInjected : CUSOLVER_STATUS_SUCCESS;
}

cusolverStatus_t cusolverDnCreateParams(cusolverDnParams_t* parameters) {
  const Call call(__func__);
  if (call.fails()) return kSolverInjected;
  *parameters = make_handle<cusolverDnParams>();
  return CUSOLVER_STATUS_SUCCESS;
}

cusolverStatus_t cusolverDnDestroyParams(cusolverDnParams_t parameters) {
  const Call call(__func__);
  destroy(parameters);
  return call.fails() ? kSolverInjected : CUSOLVER_STATUS_SUCCESS;
}

cusolverStatus_t cusolverDnSetStream(cusolverDnHandle_t handle, cudaStream_t stream) {
  const Call call(__func__);
  if (call.fails()) return kSolverInjected;
  checked(handle).stream = stream;
  return CUSOLVER_STATUS_SUCCESS;
}

cusolverStatus_t cusolverDnXsyevd_bufferSize(cusolverDnHandle_t handle, cusolverDnParams_t parameters,
                                             cusolverEigMode_t /*job*/, cublasFillMode_t /*triangle*/,
                                             int64_t n, cudaDataType type, const void* /*matrix*/,
                                             int64_t leading, cudaDataType /*value_type*/,
                                             const void* /*values*/, cudaDataType /*compute*/,
                                             size_t* on_device, size_t* on_host) {
  return eigen_sizes(__func__, handle, parameters, n, type, leading, on_device, on_host, 1);
}

cusolverStatus_t cusolverDnXsyevd(cusolverDnHandle_t handle, cusolverDnParams_t parameters,
                                  cusolverEigMode_t job, cublasFillMode_t triangle, int64_t n,
                                  cudaDataType type, void* matrix, int64_t leading, cudaDataType value_type,
                                  void* values, cudaDataType compute, void* on_device, size_t device_bytes,
                                  void* on_host, size_t host_bytes, int* info) {
  return Eigenproblem{job,          triangle,   n,          type,    matrix,
                      leading,      value_type, values,     compute, on_device,
                      device_bytes, on_host,    host_bytes, info,    1}
      .solve(__func__, handle, parameters);
}

#if CUSOLVER_VERSION >= 11701
cusolverStatus_t cusolverDnXsyevBatched_bufferSize(cusolverDnHandle_t handle, cusolverDnParams_t parameters,
                                                   cusolverEigMode_t /*job*/, cublasFillMode_t /*triangle*/,
                                                   int64_t n, cudaDataType type, const void* /*matrix*/,
                                                   int64_t leading, cudaDataType /*value_type*/,
                                                   const void* /*values*/, cudaDataType /*compute*/,
                                                   size_t* on_device, size_t* on_host, int64_t batch) {
  return eigen_sizes(__func__, handle, parameters, n, type, leading, on_device, on_host, batch);
}

cusolverStatus_t cusolverDnXsyevBatched(cusolverDnHandle_t handle, cusolverDnParams_t parameters,
                                        cusolverEigMode_t job, cublasFillMode_t triangle, int64_t n,
                                        cudaDataType type, void* matrix, int64_t leading,
                                        cudaDataType value_type, void* values, cudaDataType compute,
                                        void* on_device, size_t device_bytes, void* on_host,
                                        size_t host_bytes, int* info, int64_t batch) {
  return Eigenproblem{job,          triangle,   n,          type,    matrix,
                      leading,      value_type, values,     compute, on_device,
                      device_bytes, on_host,    host_bytes, info,    batch}
      .solve(__func__, handle, parameters);
}
#endif

cusolverStatus_t cusolverDnSgeqrf_bufferSize(cusolverDnHandle_t handle, int m, int n, float* /*matrix*/,
                                             int leading, int* length) {
  const Call call(__func__);
  if (call.fails()) return kSolverInjected;
  checked(handle);
  check_square(m, n, leading);
  *length = factor_floats(n);
  return CUSOLVER_STATUS_SUCCESS;
}

cusolverStatus_t cusolverDnSgeqrf(cusolverDnHandle_t handle, int m, int n, float* matrix, int leading,
                                  float* tau, float* work, int length, int* info) {
  Call call(__func__);
  if (call.fails()) return kSolverInjected;
  check_square(m, n, leading);
  submit(call, stream_of(checked(handle).stream), __func__, [=](Footprint& footprint) {
    footprint.writes(matrix, sizeof(float) * n * leading);
    footprint.writes(tau, sizeof(float) * n);
    footprint.writes(info, sizeof *info);
    std::vector<float> own(length);
    sgeqrf_(&m, &n, matrix, &leading, tau, own.data(), &length, info);
    use_workspace(footprint, work, sizeof(float) * length, sizeof(float) * factor_floats(n));
  });
  return CUSOLVER_STATUS_SUCCESS;
}

cusolverStatus_t cusolverDnSorgqr_bufferSize(cusolverDnHandle_t handle, int m, int n, int /*k*/,
                                             const float* /*matrix*/, int leading, const float* /*tau*/,
                                             int* length) {
  const Call call(__func__);
  if (call.fails()) return kSolverInjected;
  checked(handle);
  check_square(m, n, leading);
  *length = expand_floats(n);
  return CUSOLVER_STATUS_SUCCESS;
}

cusolverStatus_t cusolverDnSorgqr(cusolverDnHandle_t handle, int m, int n, int k, float* matrix, int leading,
                                  const float* tau, float* work, int length, int* info) {
  Call call(__func__);
  if (call.fails()) return kSolverInjected;
  check_square(m, n, leading);
  submit(call, stream_of(checked(handle).stream), __func__, [=](Footprint& footprint) {
    use_workspace(footprint, work, sizeof(float) * length, sizeof(float) * expand_floats(n));
    footprint.writes(matrix, sizeof(float) * n * leading);
    footprint.reads(tau, sizeof(float) * k);
    footprint.writes(info, sizeof *info);
    std::vector<float> own(length);
    sorgqr_(&m, &n, &k, matrix, &leading, tau, own.data(), &length, info);
  });
  return CUSOLVER_STATUS_SUCCESS;
}
