#include <cublasLt.h>

#include <algorithm>
#include <cstring>

#include "tests/cuda/stand_ins/handles.h"
#include "tests/cuda/stand_ins/memory.h"
#include "tests/cuda/stand_ins/products.h"

using namespace canzona::stand_in;

namespace {

// What the caller's opaque descriptors hold.
struct LtLayout {
  Operand operand;
  int32_t batch = 1;
};
struct LtOperation {
  cublasComputeType_t compute;
  int32_t transposes_a = CUBLAS_OP_N, transposes_b = CUBLAS_OP_N, multiprocessors = 0;
};
struct LtChoice {
  uint64_t workspace_bytes = 0;
  uint32_t reductions = CUBLASLT_REDUCTION_SCHEME_MASK;
  uint32_t alignments[4] = {256, 256, 256, 256};  // NOLINT(modernize-avoid-c-arrays)
};

template <class T, class Opaque>
T& content_of(Opaque* descriptor) {
  static_assert(sizeof(T) <= sizeof(Opaque));
  return *std::launder(reinterpret_cast<T*>(descriptor));
}

template <class T>
cublasStatus_t take_attribute(T& field, const void* value, size_t bytes) {
  require(bytes == sizeof field, "cuBLASLt: an attribute of {} bytes was given {}", sizeof field, bytes);
  std::memcpy(&field, value, bytes);
  return CUBLAS_STATUS_SUCCESS;
}

}  // namespace

cublasStatus_t cublasLtMatrixLayoutInit_internal(cublasLtMatrixLayout_t layout, size_t /*size*/,
                                                 cudaDataType type, uint64_t rows, uint64_t cols,
                                                 int64_t ld) {
  const Call call(__func__);
  if (call.fails()) return kInjectedBlasError;
  new (layout)
      LtLayout{{nullptr, type, static_cast<int>(rows), static_cast<int>(cols), static_cast<int>(ld), 0}};
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasLtMatrixLayoutSetAttribute(cublasLtMatrixLayout_t layout,
                                                cublasLtMatrixLayoutAttribute_t attribute, const void* value,
                                                size_t bytes) {
  const Call call(__func__);
  if (call.fails()) return kInjectedBlasError;
  auto& known = content_of<LtLayout>(layout);
  if (attribute == CUBLASLT_MATRIX_LAYOUT_BATCH_COUNT) return take_attribute(known.batch, value, bytes);
  if (attribute == CUBLASLT_MATRIX_LAYOUT_STRIDED_BATCH_OFFSET)
    return take_attribute(known.operand.stride, value, bytes);
#if CUBLAS_VERSION >= 120900
  if (attribute == CUBLASLT_MATRIX_LAYOUT_BATCH_MODE && switch_text("lt") != "no_lists") {
    uint32_t mode = 0;
    take_attribute(mode, value, bytes);
    known.operand.listed = mode == CUBLASLT_BATCH_MODE_POINTER_ARRAY;
    return CUBLAS_STATUS_SUCCESS;
  }
#endif
  return CUBLAS_STATUS_INVALID_VALUE;
}

cublasStatus_t cublasLtMatmulDescInit_internal(cublasLtMatmulDesc_t operation, size_t /*size*/,
                                               cublasComputeType_t compute, cudaDataType_t scale) {
  const Call call(__func__);
  if (call.fails()) return kInjectedBlasError;
  require(scale == CUDA_R_32F, "cuBLASLt: alpha and beta are not fp32");
  new (operation) LtOperation{compute};
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasLtMatmulDescSetAttribute(cublasLtMatmulDesc_t operation,
                                              cublasLtMatmulDescAttributes_t attribute, const void* value,
                                              size_t bytes) {
  const Call call(__func__);
  if (call.fails()) return kInjectedBlasError;
  auto& known = content_of<LtOperation>(operation);
  if (attribute == CUBLASLT_MATMUL_DESC_TRANSA) return take_attribute(known.transposes_a, value, bytes);
  if (attribute == CUBLASLT_MATMUL_DESC_TRANSB) return take_attribute(known.transposes_b, value, bytes);
  require(attribute == CUBLASLT_MATMUL_DESC_SM_COUNT_TARGET, "cuBLASLt: an attribute has no stand-in");
  return take_attribute(known.multiprocessors, value, bytes);
}

cublasStatus_t cublasLtMatmulPreferenceInit_internal(cublasLtMatmulPreference_t preference, size_t /*size*/) {
  const Call call(__func__);
  if (call.fails()) return kInjectedBlasError;
  new (preference) LtChoice;
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasLtMatmulPreferenceSetAttribute(cublasLtMatmulPreference_t preference,
                                                    cublasLtMatmulPreferenceAttributes_t attribute,
                                                    const void* value, size_t bytes) {
  const Call call(__func__);
  if (call.fails()) return kInjectedBlasError;
  auto& known = content_of<LtChoice>(preference);
  if (attribute == CUBLASLT_MATMUL_PREF_MAX_WORKSPACE_BYTES)
    return take_attribute(known.workspace_bytes, value, bytes);
  if (attribute == CUBLASLT_MATMUL_PREF_REDUCTION_SCHEME_MASK)
    return take_attribute(known.reductions, value, bytes);
  const int operand = attribute - CUBLASLT_MATMUL_PREF_MIN_ALIGNMENT_A_BYTES;
  require(operand >= 0 && operand < 4, "cuBLASLt: an attribute has no stand-in");
  return take_attribute(known.alignments[operand], value, bytes);
}

/// The kernel that it chooses needs all that the caller has offered.
cublasStatus_t cublasLtMatmulAlgoGetHeuristic(cublasLtHandle_t handle, cublasLtMatmulDesc_t /*operation*/,
                                              cublasLtMatrixLayout_t /*a*/, cublasLtMatrixLayout_t /*b*/,
                                              cublasLtMatrixLayout_t /*c*/, cublasLtMatrixLayout_t /*d*/,
                                              cublasLtMatmulPreference_t preference, int /*wanted*/,
                                              cublasLtMatmulHeuristicResult_t* results, int* found) {
  const Call call(__func__);
  if (call.fails()) return kInjectedBlasError;
  checked(reinterpret_cast<cublasHandle_t>(handle));
  if (switch_text("lt") == "no_kernel") return CUBLAS_STATUS_NOT_SUPPORTED;
  new (&results->algo) LtChoice(content_of<LtChoice>(preference));
  *found = 1;
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasLtMatmul(cublasLtHandle_t handle, cublasLtMatmulDesc_t operation, const void* alpha,
                              const void* a, cublasLtMatrixLayout_t layout_a, const void* b,
                              cublasLtMatrixLayout_t layout_b, const void* beta, const void* c,
                              cublasLtMatrixLayout_t layout_c, void* d, cublasLtMatrixLayout_t layout_d,
                              const cublasLtMatmulAlgo_t* algorithm, void* workspace, size_t workspace_bytes,
                              cudaStream_t stream) {
  Call call(__func__);
  if (call.fails()) return kInjectedBlasError;
  checked(reinterpret_cast<cublasHandle_t>(handle));
  const auto& known = content_of<LtOperation>(operation);
  const auto& choice = content_of<const LtChoice>(algorithm);
  check_range(workspace, workspace_bytes, __func__);
  require(workspace_bytes >= choice.workspace_bytes, "cuBLASLt: the workspace is smaller than was offered");
  const int batch = content_of<LtLayout>(layout_d).batch;
  const auto operand = [&](const void* data, cublasLtMatrixLayout_t layout) {
    require(content_of<LtLayout>(layout).batch == batch, "cuBLASLt: the batches differ");
    Operand m = content_of<LtLayout>(layout).operand;
    m.data = data;
    return m;
  };
  const bool sums_in_fp32 = choice.reductions == CUBLASLT_REDUCTION_SCHEME_COMPUTE_TYPE;
  submit_product(call, __func__, {stream, workspace, workspace_bytes, sums_in_fp32, known.multiprocessors},
                 {is_transposed(static_cast<cublasOperation_t>(known.transposes_a), "a"),
                  is_transposed(static_cast<cublasOperation_t>(known.transposes_b), "b"),
                  operand(a, layout_a), operand(b, layout_b), operand(c, layout_c), operand(d, layout_d),
                  batch, *static_cast<const float*>(alpha), *static_cast<const float*>(beta), known.compute,
                  static_cast<int>(std::ranges::max(choice.alignments))});
  return CUBLAS_STATUS_SUCCESS;
}
