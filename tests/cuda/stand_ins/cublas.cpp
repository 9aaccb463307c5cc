#include "tests/cuda/stand_ins/handles.h"
#include "tests/cuda/stand_ins/memory.h"
#include "tests/cuda/stand_ins/products.h"
#include "tests/cuda/stand_ins/streams.h"

using namespace canzona::stand_in;

const char* cublasGetStatusString(cublasStatus_t /*status*/) { return "an injected cuBLAS error"; }

cublasStatus_t cublasCreate(cublasHandle_t* handle) {
  const Call call("cublasCreate");
  if (call.fails()) return kInjectedBlasError;
  *handle = make_handle<cublasContext>();
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasDestroy(cublasHandle_t handle) {
  Call call("cublasDestroy");
  synchronise(call, all_work());
  destroy(handle);
  return call.fails() ? kInjectedBlasError : CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasGetVersion(cublasHandle_t /*handle*/, int* version) {
  const Call call("cublasGetVersion");
  *version = CUBLAS_VERSION;
  return call.fails() ? kInjectedBlasError : CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasSetMathMode(cublasHandle_t handle, cublasMath_t mode) {
  const Call call(__func__);
  if (call.fails()) return kInjectedBlasError;
  checked(handle).sums_in_fp32 = mode == CUBLAS_MATH_DISALLOW_REDUCED_PRECISION_REDUCTION;
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasSetStream(cublasHandle_t handle, cudaStream_t stream) {
  const Call call("cublasSetStream");
  if (call.fails()) return kInjectedBlasError;
  checked(handle).stream = stream;
  handle->workspace = nullptr;
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasSetWorkspace(cublasHandle_t handle, void* workspace, size_t bytes) {
  const Call call("cublasSetWorkspace");
  if (call.fails()) return kInjectedBlasError;
  check_range(workspace, bytes, "cublasSetWorkspace");
  require(reinterpret_cast<std::uintptr_t>(workspace) % 256 == 0, "cuBLAS's workspace is misaligned");
  discard(workspace, bytes);
  checked(handle).workspace = workspace;
  handle->workspace_bytes = bytes;
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasSetSmCountTarget(cublasHandle_t handle, int multiprocessors) {
  const Call call(__func__);
  if (call.fails()) return kInjectedBlasError;
  require(multiprocessors >= 0, "cublasSetSmCountTarget: the count is negative");
  checked(handle).multiprocessors = multiprocessors;
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasGemmStridedBatchedEx(cublasHandle_t handle, cublasOperation_t op_a,
                                          cublasOperation_t op_b, int m, int n, int k, const void* alpha,
                                          const void* a, cudaDataType type_a, int lda, long long stride_a,
                                          const void* b, cudaDataType type_b, int ldb, long long stride_b,
                                          const void* beta, void* c, cudaDataType type_c, int ldc,
                                          long long stride_c, int batch, cublasComputeType_t compute,
                                          cublasGemmAlgo_t /*algorithm*/) {
  Call call(__func__);
  if (call.fails()) return kInjectedBlasError;
  const bool ta = is_transposed(op_a, "a");
  const bool tb = is_transposed(op_b, "b");
  const Operand result{c, type_c, m, n, ldc, stride_c};
  submit_product(call, __func__, checked(handle),
                 {ta,
                  tb,
                  {a, type_a, ta ? k : m, ta ? m : k, lda, stride_a},
                  {b, type_b, tb ? n : k, tb ? k : n, ldb, stride_b},
                  result,
                  result,
                  batch,
                  *static_cast<const float*>(alpha),
                  *static_cast<const float*>(beta),
                  compute});
  return CUBLAS_STATUS_SUCCESS;
}

/// cuBLAS cannot see the addresses, so it takes them to be as aligned as the leading dimensions suggest.
cublasStatus_t cublasGemmBatchedEx(cublasHandle_t handle, cublasOperation_t op_a, cublasOperation_t op_b,
                                   int m, int n, int k, const void* alpha, const void* const* a,
                                   cudaDataType type_a, int lda, const void* const* b, cudaDataType type_b,
                                   int ldb, const void* beta, void* const* c, cudaDataType type_c, int ldc,
                                   int batch, cublasComputeType_t compute, cublasGemmAlgo_t /*algorithm*/) {
  Call call(__func__);
  if (call.fails()) return kInjectedBlasError;
  const bool ta = is_transposed(op_a, "a");
  const bool tb = is_transposed(op_b, "b");
  const Operand result{static_cast<const void*>(c), type_c, m, n, ldc, 0, true};
  submit_product(call, __func__, checked(handle),
                 {ta,
                  tb,
                  {static_cast<const void*>(a), type_a, ta ? k : m, ta ? m : k, lda, 0, true},
                  {static_cast<const void*>(b), type_b, tb ? n : k, tb ? k : n, ldb, 0, true},
                  result,
                  result,
                  batch,
                  *static_cast<const float*>(alpha),
                  *static_cast<const float*>(beta),
                  compute,
                  16});
  return CUBLAS_STATUS_SUCCESS;
}
