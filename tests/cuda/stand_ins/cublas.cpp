#include <cublas_v2.h>

#include <algorithm>
#include <bit>

#include "runtime/cpu/lapack.h"
#include "tests/cuda/stand_ins/handles.h"
#include "tests/cuda/stand_ins/memory.h"
#include "tests/cuda/stand_ins/numbers.h"
#include "tests/cuda/stand_ins/streams.h"

using namespace canzona::stand_in;

struct cublasContext {
  static constexpr const char* kKind = "cuBLAS handle";
  cudaStream_t stream = nullptr;
  void* workspace = nullptr;
  size_t workspace_bytes = 0;
  bool sums_in_fp32 = false;
};

namespace {

constexpr cublasStatus_t kBlasInjected = CUBLAS_STATUS_INTERNAL_ERROR;

/// A batch of column-major matrices, as stored.
struct Operand {
  const void* data;
  cudaDataType type;
  int rows, cols, leading;
  long long stride;

  void check(const char* name) const {
    require(leading >= std::max(1, rows), "GEMM: the leading dimension of {} is {}, but it has {} rows", name,
            leading, rows);
    require(reinterpret_cast<std::uintptr_t>(data) % size_of(type) == 0, "GEMM: {} is misaligned", name);
  }
  char* column(int matrix, int index) const {
    return static_cast<char*>(const_cast<void*>(data)) +
           (matrix * stride + static_cast<long long>(index) * leading) * size_of(type);
  }
  size_t column_bytes() const { return rows * size_of(type); }
  std::vector<float> dense(int matrix) const {
    std::vector<float> values(static_cast<size_t>(rows) * cols);
    for (int j = 0; j < cols; ++j) {
      const char* from = column(matrix, j);
      for (int i = 0; i < rows; ++i) values[j * rows + i] = static_cast<float>(load(type, from, i));
    }
    return values;
  }
};

struct Product {
  bool transposes_a, transposes_b;
  Operand a, b, c;
  int depth, batch;
  float alpha, beta;
  bool tf32;

  std::vector<float> input(const Operand& operand, int matrix) const {
    std::vector<float> values = operand.dense(matrix);
    for (float& value : values) {
      if (tf32) value = std::bit_cast<float>((std::bit_cast<std::uint32_t>(value) + 0x1000U) & ~0x1fffU);
    }
    return values;
  }

  void announce(Footprint& footprint) const {
    for (int matrix = 0; matrix < batch; ++matrix) {
      for (const Operand& input : {a, b}) {
        for (int j = 0; j < input.cols; ++j) footprint.reads(input.column(matrix, j), input.column_bytes());
      }
      for (int j = 0; j < c.cols; ++j) footprint.writes(c.column(matrix, j), c.column_bytes());
    }
    require(!footprint.reads_what_it_writes(), "GEMM: the result overlaps an input");
  }

  void multiply(int matrix) const {
    std::vector<float> result = c.dense(matrix);  // BLAS ignores it, poison included, if beta is 0
    sgemm_(transposes_a ? "T" : "N", transposes_b ? "T" : "N", &c.rows, &c.cols, &depth, &alpha,
           input(a, matrix).data(), &a.rows, input(b, matrix).data(), &b.rows, &beta, result.data(), &c.rows,
           1, 1);
    for (int j = 0; j < c.cols; ++j) {
      char* to = c.column(matrix, j);
      for (int i = 0; i < c.rows; ++i) save(c.type, to, i, result[j * c.rows + i]);
    }
  }
};

}  // namespace

const char* cublasGetStatusString(cublasStatus_t /*status*/) { return "an injected cuBLAS error"; }

cublasStatus_t cublasCreate(cublasHandle_t* handle) {
  const Call call("cublasCreate");
  if (call.fails()) return kBlasInjected;
  *handle = make_handle<cublasContext>();
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasDestroy(cublasHandle_t handle) {
  Call call("cublasDestroy");
  synchronise(call, all_work());
  destroy(handle);
  return call.fails() ? kBlasInjected : CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasGetVersion(cublasHandle_t /*handle*/, int* version) {
  const Call call("cublasGetVersion");
  *version = CUBLAS_VERSION;
  return call.fails() ? kBlasInjected : CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasSetMathMode(cublasHandle_t handle, cublasMath_t mode) {
  const Call call(__func__);
  if (call.fails()) return kBlasInjected;
  checked(handle).sums_in_fp32 = mode == CUBLAS_MATH_DISALLOW_REDUCED_PRECISION_REDUCTION;
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasSetStream(cublasHandle_t handle, cudaStream_t stream) {
  const Call call("cublasSetStream");
  if (call.fails()) return kBlasInjected;
  checked(handle).stream = stream;
  handle->workspace = nullptr;
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasSetWorkspace(cublasHandle_t handle, void* workspace, size_t bytes) {
  const Call call("cublasSetWorkspace");
  if (call.fails()) return kBlasInjected;
  check_range(workspace, bytes, "cublasSetWorkspace");
  require(reinterpret_cast<std::uintptr_t>(workspace) % 256 == 0, "cuBLAS's workspace is misaligned");
  discard(workspace, bytes);
  checked(handle).workspace = workspace;
  handle->workspace_bytes = bytes;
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
  if (call.fails()) return kBlasInjected;
  const cublasContext context = checked(handle);
  require(context.workspace != nullptr, "GEMM: no workspace has been set since the stream was");
  const bool tf32 = compute == CUBLAS_COMPUTE_32F_FAST_TF32;
  require(!tf32 || type_a == CUDA_R_32F, "GEMM: TF32 is for fp32 operands");
  require((compute == CUBLAS_COMPUTE_32F || tf32) && context.sums_in_fp32,
          "GEMM: sums may be rounded below fp32");
  require(type_a == type_b && type_a != CUDA_R_64F && (type_c == type_a || type_c == CUDA_R_32F),
          "GEMM: cuBLAS does not support these types");
  require(m > 0 && n > 0 && k > 0 && batch > 0, "GEMM: an empty product");
  const bool ta = (op_a != CUBLAS_OP_N) != (switch_text("swap_transpose") == "a");
  const bool tb = (op_b != CUBLAS_OP_N) != (switch_text("swap_transpose") == "b");
  const Product product{ta,
                        tb,
                        {a, type_a, ta ? k : m, ta ? m : k, lda, stride_a},
                        {b, type_b, tb ? n : k, tb ? k : n, ldb, stride_b},
                        {c, type_c, m, n, ldc, stride_c},
                        k,
                        batch,
                        *static_cast<const float*>(alpha),
                        *static_cast<const float*>(beta),
                        tf32};
  product.a.check("A");
  product.b.check("B");
  product.c.check("C");
  const bool side_by_side = stride_c >= m && (batch - 1) * stride_c + m <= ldc;
  require(batch == 1 || side_by_side || stride_c >= static_cast<long long>(n - 1) * ldc + m,
          "GEMM: the results of a batch overlap");
  submit(call, stream_of(context.stream), __func__, [=](Footprint& footprint) {
    footprint.writes(context.workspace, context.workspace_bytes);
    product.announce(footprint);
    for (int matrix = 0; matrix < batch; ++matrix) product.multiply(matrix);
  });
  return CUBLAS_STATUS_SUCCESS;
}
