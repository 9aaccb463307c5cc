#pragma once

// What the stand-ins for cuBLAS and cuBLASLt share.

#include <cublas_v2.h>

#include "tests/cuda/stand_ins/call.h"

struct cublasContext {
  static constexpr const char* kKind = "cuBLAS handle";
  cudaStream_t stream = nullptr;
  void* workspace = nullptr;
  size_t workspace_bytes = 0;
  bool sums_in_fp32 = false;
  int multiprocessors = 0;  // 0: all
};

namespace canzona::stand_in {

constexpr cublasStatus_t kInjectedBlasError = CUBLAS_STATUS_INTERNAL_ERROR;

/// A batch of column-major matrices, as stored.
struct Operand {
  const void* data;  // the first matrix, or a list of all addresses in device memory
  cudaDataType type;
  int rows, cols, leading;
  long long stride;
  bool listed = false;
};

/// d = alpha a b + beta c
struct Product {
  bool transposes_a, transposes_b;
  Operand a, b, c, d;
  int batch;
  float alpha, beta;
  cublasComputeType_t compute;
  int alignment = 1;  // of every column, in bytes, that the caller has promised
};

/// For the switch that injects a wrong transpose of operand "a" or "b".
bool is_transposed(cublasOperation_t operation, const char* operand);

/// Checks the rules, and gives the product to the context's stream.
void submit_product(Call& call, const char* name, const cublasContext& context, const Product& product);

}  // namespace canzona::stand_in
