// cuBLAS is column-major, and reads each of our matrices as its transpose. So it is asked for c^T = b^T a^T.

#include "runtime/cuda/cuda_products.h"

#include <cublasLt.h>

namespace canzona {
namespace {

void check_blas(cublasStatus_t status, const char* call) {
  if (status != CUBLAS_STATUS_SUCCESS)
    fail(Fault::kDevice, "{} failed: {}", call, cublasGetStatusString(status));
}

cudaDataType_t data_type(Scalar type) {
  return type == Scalar::kFp32 ? CUDA_R_32F : (type == Scalar::kBf16 ? CUDA_R_16BF : CUDA_R_16F);
}
cublasOperation_t operation(const View& m) { return m.transposed ? CUBLAS_OP_T : CUBLAS_OP_N; }
cublasComputeType_t compute_type(const Gemm& g) {
  return g.tf32 ? CUBLAS_COMPUTE_32F_FAST_TF32 : CUBLAS_COMPUTE_32F;
}

/// The first of the tiles, with their number as its batch.
Gemm as_launched(Gemm g) {
  const int64_t side = g.tiles.side;
  if (side == 0) return g;
  g.a = g.a.block(0, 0, side, g.a.width());
  g.b = g.b.block(0, 0, g.b.height(), side);
  g.c = g.c.block(0, 0, side, side);
  g.addend = g.addend.block(0, 0, side, side);
  g.c.batch = g.tiles.count;
  return g;
}

/// Returns false if this cuBLASLt takes no lists of addresses: they came with CUDA 12.9.
bool describe_layout(cublasLtMatrixLayoutOpaque_t& layout, const View& m, const Gemm& g) {
  check_blas(cublasLtMatrixLayoutInit(&layout, data_type(m.data.type), m.cols, m.rows, m.stride),
             "cublasLtMatrixLayoutInit_internal");
  const auto set = [&](cublasLtMatrixLayoutAttribute_t attribute, auto value) {
    const cublasStatus_t status = cublasLtMatrixLayoutSetAttribute(&layout, attribute, &value, sizeof value);
    if (status != CUBLAS_STATUS_INVALID_VALUE) check_blas(status, "cublasLtMatrixLayoutSetAttribute");
    return status == CUBLAS_STATUS_SUCCESS;
  };
  if (!set(CUBLASLT_MATRIX_LAYOUT_BATCH_COUNT, int32_t{as_int(g.c.batch)})) return false;
  if (g.tiles.side == 0) return set(CUBLASLT_MATRIX_LAYOUT_STRIDED_BATCH_OFFSET, int64_t{m.batch_stride});
#if CUBLAS_VERSION >= 120900
  return set(CUBLASLT_MATRIX_LAYOUT_BATCH_MODE, uint32_t{CUBLASLT_BATCH_MODE_POINTER_ARRAY});
#else
  return false;
#endif
}

cublasLtMatmulPreferenceOpaque_t make_preference() {
  cublasLtMatmulPreferenceOpaque_t preference;
  check_blas(cublasLtMatmulPreferenceInit(&preference), "cublasLtMatmulPreferenceInit_internal");
  const auto set = [&](cublasLtMatmulPreferenceAttributes_t attribute, auto value) {
    check_blas(cublasLtMatmulPreferenceSetAttribute(&preference, attribute, &value, sizeof value),
               "cublasLtMatmulPreferenceSetAttribute");
  };
  set(CUBLASLT_MATMUL_PREF_MAX_WORKSPACE_BYTES, uint64_t{kBlasWorkspaceBytes});
  set(CUBLASLT_MATMUL_PREF_REDUCTION_SCHEME_MASK, uint32_t{CUBLASLT_REDUCTION_SCHEME_COMPUTE_TYPE});
  for (const auto operand :
       {CUBLASLT_MATMUL_PREF_MIN_ALIGNMENT_A_BYTES, CUBLASLT_MATMUL_PREF_MIN_ALIGNMENT_B_BYTES,
        CUBLASLT_MATMUL_PREF_MIN_ALIGNMENT_C_BYTES, CUBLASLT_MATMUL_PREF_MIN_ALIGNMENT_D_BYTES})
    set(operand, uint32_t{16});
  return preference;
}

}  // namespace

int as_int(int64_t size) {
  if (size > INT32_MAX) fail(Fault::kDevice, "a matrix side of {} is too long for cuBLAS", size);
  return static_cast<int>(size);
}

CudaProducts::CudaProducts(const CudaContext& context, void* workspace)
    : context_(context), workspace_(workspace) {
  cublasHandle_t blas = nullptr;
  check_blas(cublasCreate(&blas), "cublasCreate");
  blas_.reset(blas);
  // Split products must add their pieces in fp32 too.
  check_blas(cublasSetMathMode(blas, CUBLAS_MATH_DISALLOW_REDUCED_PRECISION_REDUCTION), "cublasSetMathMode");
  bind();
}

int CudaProducts::version() const {
  int number = 0;
  check_blas(cublasGetVersion(blas_.get(), &number), "cublasGetVersion");
  return number;
}

void CudaProducts::bind() {
  check_blas(cublasSetStream(blas_.get(), context_.compute), "cublasSetStream");
  // Setting the stream resets the workspace, so this comes second.
  check_blas(cublasSetWorkspace(blas_.get(), workspace_, kBlasWorkspaceBytes), "cublasSetWorkspace");
}

void CudaProducts::multiply(const Gemm& gemm) {
  if (target_ != wanted_target_)
    check_blas(cublasSetSmCountTarget(blas_.get(), target_ = wanted_target_), "cublasSetSmCountTarget");
  const Gemm g = as_launched(gemm);
  const cudaDataType_t type = data_type(g.c.data.type);
  if (g.tiles.side > 0) {
    return check_blas(
        cublasGemmBatchedEx(blas_.get(), operation(g.b), operation(g.a), as_int(g.c.cols), as_int(g.c.rows),
                            as_int(g.a.width()), &g.alpha, g.tiles.b, type, as_int(g.b.stride), g.tiles.a,
                            type, as_int(g.a.stride), &g.beta, g.tiles.c, type, as_int(g.c.stride),
                            as_int(g.c.batch), compute_type(g), CUBLAS_GEMM_DEFAULT),
        "cublasGemmBatchedEx");
  }
  check_blas(cublasGemmStridedBatchedEx(blas_.get(), operation(g.b), operation(g.a), as_int(g.c.cols),
                                        as_int(g.c.rows), as_int(g.a.width()), &g.alpha, g.b.data.address,
                                        type, as_int(g.b.stride), g.b.batch_stride, g.a.data.address, type,
                                        as_int(g.a.stride), g.a.batch_stride, &g.beta, g.c.data.address, type,
                                        as_int(g.c.stride), g.c.batch_stride, as_int(g.c.batch),
                                        compute_type(g), CUBLAS_GEMM_DEFAULT),
             "cublasGemmStridedBatchedEx");
}

/// The descriptors lie on the stack, and cuBLASLt remembers its own choices, so this allocates nothing.
bool CudaProducts::multiply_apart(const Gemm& gemm) const {
  const Gemm g = as_launched(gemm);
  cublasLtMatrixLayoutOpaque_t first, second, addend, result;
  if (!describe_layout(first, g.b, g) || !describe_layout(second, g.a, g) ||
      !describe_layout(addend, g.addend, g) || !describe_layout(result, g.c, g))
    return false;
  cublasLtMatmulDescOpaque_t product;
  check_blas(cublasLtMatmulDescInit(&product, compute_type(g), CUDA_R_32F),
             "cublasLtMatmulDescInit_internal");
  const auto set = [&](cublasLtMatmulDescAttributes_t attribute, int32_t value) {
    check_blas(cublasLtMatmulDescSetAttribute(&product, attribute, &value, sizeof value),
               "cublasLtMatmulDescSetAttribute");
  };
  set(CUBLASLT_MATMUL_DESC_TRANSA, operation(g.b));
  set(CUBLASLT_MATMUL_DESC_TRANSB, operation(g.a));
  set(CUBLASLT_MATMUL_DESC_SM_COUNT_TARGET, wanted_target_);

  auto* const light = reinterpret_cast<cublasLtHandle_t>(blas_.get());  // as cuBLAS's manual allows
  cublasLtMatmulPreferenceOpaque_t preference = make_preference();
  cublasLtMatmulHeuristicResult_t chosen{};
  int found = 0;
  const cublasStatus_t status = cublasLtMatmulAlgoGetHeuristic(light, &product, &first, &second, &addend,
                                                               &result, &preference, 1, &chosen, &found);
  if (status != CUBLAS_STATUS_NOT_SUPPORTED) check_blas(status, "cublasLtMatmulAlgoGetHeuristic");
  if (status != CUBLAS_STATUS_SUCCESS || found == 0) return false;
  const auto address = [&](const View& m, void** list) {
    return g.tiles.side > 0 ? static_cast<void*>(list) : m.data.address;
  };
  check_blas(
      cublasLtMatmul(light, &product, &g.alpha, address(g.b, g.tiles.b), &first, address(g.a, g.tiles.a),
                     &second, &g.beta, address(g.addend, g.tiles.addend), &addend, address(g.c, g.tiles.c),
                     &result, &chosen.algo, workspace_, kBlasWorkspaceBytes, context_.compute),
      "cublasLtMatmul");
  return true;
}

}  // namespace canzona
