#include "tests/cuda/stand_ins/products.h"

#include <algorithm>
#include <bit>

#include "runtime/cpu/lapack.h"
#include "tests/cuda/stand_ins/numbers.h"
#include "tests/cuda/stand_ins/streams.h"

namespace canzona::stand_in {
namespace {

/// Reads a list, so only while the stream runs.
char* column_of(const Operand& m, int matrix, int index) {
  const char* first = m.listed ? static_cast<const char* const*>(m.data)[matrix]
                               : static_cast<const char*>(m.data) + matrix * m.stride * size_of(m.type);
  return const_cast<char*>(first) + static_cast<long long>(index) * m.leading * size_of(m.type);
}

std::vector<float> densely(const Operand& m, int matrix, bool tf32) {
  std::vector<float> values(static_cast<size_t>(m.rows) * m.cols);
  for (int j = 0; j < m.cols; ++j) {
    const char* from = column_of(m, matrix, j);
    for (int i = 0; i < m.rows; ++i) values[j * m.rows + i] = static_cast<float>(load(m.type, from, i));
  }
  for (float& value : values) {
    if (tf32) value = std::bit_cast<float>((std::bit_cast<std::uint32_t>(value) + 0x1000U) & ~0x1fffU);
  }
  return values;
}

void announce_operands(const Product& p, Footprint& footprint) {
  std::vector<std::pair<const char*, const char*>> results;
  for (const Operand* m : {&p.a, &p.b, &p.c, &p.d}) {
    if (m == &p.c && p.c.data == p.d.data) continue;
    if (m->listed) footprint.reads(m->data, p.batch * sizeof(void*));
    const size_t bytes = m->rows * size_of(m->type);
    for (int matrix = 0; matrix < p.batch; ++matrix) {
      for (int j = 0; j < m->cols; ++j) {
        const char* column = column_of(*m, matrix, j);
        require(
            reinterpret_cast<std::uintptr_t>(column) % std::max<size_t>(p.alignment, size_of(m->type)) == 0,
            "GEMM: an operand is misaligned");
        m == &p.d ? footprint.writes(column, bytes) : footprint.reads(column, bytes);
        if (m == &p.d) results.emplace_back(column, column + bytes);
      }
    }
  }
  require(!footprint.reads_what_it_writes(), "GEMM: the result overlaps an input");
  std::ranges::sort(results);
  for (size_t i = 1; i < results.size(); ++i)
    require(results[i - 1].second <= results[i].first, "GEMM: the results of a batch overlap");
}

void multiply_one(const Product& p, int matrix) {
  const bool tf32 = p.compute == CUBLAS_COMPUTE_32F_FAST_TF32;
  const int depth = p.transposes_a ? p.a.rows : p.a.cols;
  std::vector<float> result = densely(p.c, matrix, false);  // BLAS ignores it, poison included, if beta is 0
  sgemm_(p.transposes_a ? "T" : "N", p.transposes_b ? "T" : "N", &p.d.rows, &p.d.cols, &depth, &p.alpha,
         densely(p.a, matrix, tf32).data(), &p.a.rows, densely(p.b, matrix, tf32).data(), &p.b.rows, &p.beta,
         result.data(), &p.d.rows, 1, 1);
  for (int j = 0; j < p.d.cols; ++j) {
    char* to = column_of(p.d, matrix, j);
    for (int i = 0; i < p.d.rows; ++i) save(p.d.type, to, i, result[j * p.d.rows + i]);
  }
}

void check_shapes(const Product& p) {
  const auto [m, k] = p.transposes_a ? std::pair(p.a.cols, p.a.rows) : std::pair(p.a.rows, p.a.cols);
  const auto [depth, n] = p.transposes_b ? std::pair(p.b.cols, p.b.rows) : std::pair(p.b.rows, p.b.cols);
  require(m > 0 && n > 0 && k > 0 && p.batch > 0, "GEMM: an empty product");
  require(k == depth && p.c.rows == m && p.c.cols == n && p.d.rows == m && p.d.cols == n,
          "GEMM: the shapes do not agree");
  char name = 'A';
  for (const Operand& each : {p.a, p.b, p.c, p.d}) {
    require(each.leading >= each.rows, "GEMM: the leading dimension of {} is {}, but it has {} rows", name++,
            each.leading, each.rows);
  }
}

}  // namespace

bool is_transposed(cublasOperation_t operation, const char* operand) {
  return (operation != CUBLAS_OP_N) != (switch_text("swap_transpose") == operand);
}

void submit_product(Call& call, const char* name, const cublasContext& context, const Product& p) {
  require(context.workspace != nullptr, "GEMM: no workspace has been set since the stream was");
  const bool tf32 = p.compute == CUBLAS_COMPUTE_32F_FAST_TF32;
  require(!tf32 || p.a.type == CUDA_R_32F, "GEMM: TF32 is for fp32 operands");
  require((p.compute == CUBLAS_COMPUTE_32F || tf32) && context.sums_in_fp32,
          "GEMM: sums may be rounded below fp32");
  require(p.a.type == p.b.type && p.a.type != CUDA_R_64F && p.c.type == p.d.type &&
              (p.c.type == p.a.type || p.c.type == CUDA_R_32F),
          "GEMM: cuBLAS does not support these types");
  check_shapes(p);
  count(context.multiprocessors > 0 ? "products that leave room" : "products on the whole GPU");
  if (tf32) count("products in TF32");
  submit(call, stream_of(context.stream), name, [=](Footprint& footprint) {
    footprint.writes(context.workspace, context.workspace_bytes);
    announce_operands(p, footprint);
    for (int matrix = 0; matrix < p.batch; ++matrix) multiply_one(p, matrix);
  });
}

}  // namespace canzona::stand_in
