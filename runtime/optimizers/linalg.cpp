#include "runtime/optimizers/linalg.h"

namespace canzona {
namespace {

/// The lower triangle, in blocks: one large product below the diagonal, and the two halves of the diagonal
/// likewise. Equal halves of a `single` matrix lie at even distances, so each level of them is one batch.
void multiply_lower(Device& device, const Gemm& g, int64_t block, bool single) {
  const int64_t n = g.c.rows;
  if (n <= block) return device.gemm(g);
  const int64_t half = round_up(n / 2, 32);  // keeps the blocks aligned
  const int64_t depth = g.a.width();
  const auto part = [&](int64_t row, int64_t col, int64_t rows, int64_t cols) {
    return Gemm{g.a.block(row, 0, rows, depth),
                g.b.block(0, col, depth, cols),
                g.c.block(row, col, rows, cols),
                g.alpha,
                g.beta,
                g.tf32};
  };
  device.gemm(part(half, 0, n - half, half));
  Gemm upper = part(0, 0, half, half);
  const Gemm lower = part(half, half, n - half, n - half);
  if (single && 2 * half == n) {
    for (const auto operand : {&Gemm::a, &Gemm::b, &Gemm::c}) {
      View& view = upper.*operand;
      view.batch *= 2;
      view.batch_stride =
          (static_cast<char*>((lower.*operand).data.address) - static_cast<char*>(view.data.address)) /
          bytes_of(view.data.type);
    }
    return multiply_lower(device, upper, block, true);
  }
  for (const Gemm& each : {upper, lower}) multiply_lower(device, each, block, g.c.batch == 1);
}

/// Solvers are not required to return on input that is not finite, so they get zeros in its place.
void load_input(Device& device, const View& symmetric, float scale, const View& vectors,
                const Status& status) {
  device.launch(Combine{symmetric, vectors, scale});
  device.launch(FlagNotFinite{vectors, status});
  device.launch(ByStatus{vectors, vectors, status, true});
}

void check_output(Device& device, const View& vectors, float* values, const Status& status) {
  device.launch(FlagNotFinite{vectors, status});
  device.launch(FlagNotFinite{View::dense({values}, 1, vectors.rows, vectors.batch), status});
}

}  // namespace

void Products::general(const View& a, const View& b, const View& c, float alpha, float beta) const {
  const Phase phase(device, "product");
  device.gemm(c.transposed ? Gemm{b.t(), a.t(), c.t(), alpha, beta, tf32} : Gemm{a, b, c, alpha, beta, tf32});
}

void Products::lower(const View& a, const View& b, const View& c, float alpha, float beta) const {
  const Phase phase(device, "product");
  multiply_lower(device, {a, b, c, alpha, beta, tf32}, device.traits().symmetric_block, c.batch == 1);
}

void Products::symmetric(const View& a, const View& b, const View& c, float alpha, float beta) const {
  lower(a, b, c, alpha, beta);
  // A small one was computed whole. Yet only X X^T is then symmetric in spite of rounding, and the Gram
  // iteration is ten times less accurate if its other products are left lopsided.
  if (c.rows > device.traits().symmetric_block || a.data.address != b.data.address) device.launch(Mirror{c});
}

void Products::symmetric_plus(const View& a, const View& b, const View& c, float alpha, const View& addend,
                              float weight) const {
  if (c.data.type == Scalar::kFp32) {
    lower(a, b, c, alpha);
    return device.launch(Mirror{c, addend.floats(), weight});
  }
  // In 16 bits it is added in the product's fp32 sum, so that the result is rounded once.
  device.launch(Combine{addend, c});
  symmetric(a, b, c, alpha, weight);
}

void sum_squares(Device& device, const View& matrices, double* partial, double* totals) {
  device.launch(ViewSquares{matrices, partial});
  device.launch(SumRuns{partial, matrices.sweep().blocks_per_matrix(), matrices.batch, totals});
}

void set_identity(Device& device, const View& matrices) {
  device.launch(Combine{matrices, matrices, 0});
  device.launch(AddToDiagonal{matrices, 1});
}

Status make_status(Arena& arena, int64_t room) {
  return {static_cast<int*>(arena.bytes(int64_t{sizeof(int)} * Status::kKinds * room)), room};
}

void clear(Device& device, const Status& status) {
  device.zero(status.flags, int64_t{sizeof(int)} * Status::kKinds * status.room);
}

std::vector<int64_t> failures(Device& device, const Status& status, int64_t count) {
  std::vector<int> flags(Status::kKinds * status.room);
  device.download(flags.data(), status.flags, int64_t{sizeof(int)} * std::ssize(flags));
  for (const int flag : flags) {
    if (flag < 0) fail(Fault::kDevice, "a solver rejected its argument {}", -flag);
  }
  std::vector<int64_t> failed;
  for (int64_t matrix = 0; matrix < count; ++matrix) {
    if (Status{flags.data(), status.room}.failed(CpuLanes(), matrix)) failed.push_back(matrix);
  }
  return failed;
}

void eigendecompose(Device& device, const View& symmetric, float scale, const View& vectors, float* values,
                    const Status& status) {
  const Phase phase(device, "factorisation");
  clear(device, status);
  load_input(device, symmetric, scale, vectors, status);
  device.eigendecompose(vectors.floats(), values, vectors.rows, vectors.batch, status.of(Status::kSolver));
  check_output(device, vectors, values, status);
}

bool eigendecompose_wide(Device& device, const View& symmetric, float scale, const View& vectors,
                         float* values, const Status& status) {
  const Phase phase(device, "factorisation");
  const int64_t n = symmetric.rows;
  clear(device, status);
  load_input(device, symmetric, scale, vectors, status);
  try {
    const Allocation wide(device, 8 * (n * n + n));  // too rare to keep memory for
    auto* wide_vectors = wide.get<double>();
    double* wide_values = wide_vectors + n * n;
    device.launch(ChangePrecision{vectors.floats(), wide_vectors, n * n, true});
    device.eigendecompose(wide_vectors, wide_values, n, status.of(Status::kSolver));
    device.launch(ChangePrecision{vectors.floats(), wide_vectors, n * n, false});
    device.launch(ChangePrecision{values, wide_values, n, false});
    device.finish();  // before `wide` goes
  } catch (const OutOfMemory&) {
    return false;
  }
  check_output(device, vectors, values, status);
  return true;
}

}  // namespace canzona
