#include "runtime/optimizers/linalg.h"

namespace canzona {
namespace {

Gemm part_of(Gemm g, const TriangleBlock& block) {
  const int64_t depth = g.a.width();
  const auto cut = [&](View& view, int64_t row, int64_t col, int64_t rows, int64_t cols, int64_t down,
                       int64_t right) {
    const int64_t stride = view.stride;
    const int64_t step = view.transposed ? right * stride + down : down * stride + right;
    view = view.block(row, col, rows, cols);
    if (block.copies == 1) return;
    view.batch = block.copies;
    view.batch_stride = step;
  };
  cut(g.a, block.row, 0, block.rows, depth, block.step, 0);
  cut(g.b, 0, block.col, depth, block.cols, 0, block.step);
  cut(g.c, block.row, block.col, block.rows, block.cols, block.step, block.step);
  if (g.has_addend()) cut(g.addend, block.row, block.col, block.rows, block.cols, block.step, block.step);
  return g;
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

TileLists::TileLists(Arena& arena, const DeviceTraits& traits, std::span<const View> views,
                     int64_t least_side) {
  kernel_.side = triangle_tile(traits, views[0].height(), views[0].batch, least_side);
  if (is_empty()) return;
  std::ranges::copy(views, kernel_.views);
  kernel_.count = count_of(views);
  kernel_.across = views[0].height() / kernel_.side;
  kernel_.lists = static_cast<void**>(
      arena.bytes(int64_t{sizeof(void*)} * ListTiles::kParts * kernel_.count * kernel_.length()));
}

void TileLists::write(Device& device) const {
  if (!is_empty()) device.launch(kernel_);
}

GemmTiles TileLists::of(const Gemm& g) const {
  const auto list = [&](const View& view, ListTiles::Part part) {
    for (int i = 0; i < kernel_.count; ++i) {
      if (kernel_.views[i].data.address == view.data.address) return kernel_.list(i, part);
    }
    fail(Fault::kDevice, "the tiles of a {} x {} matrix were not listed", view.rows, view.cols);
  };
  return {kernel_.side,
          kernel_.length(),
          list(g.a, ListTiles::kLeft),
          list(g.b, ListTiles::kRight),
          list(g.c, ListTiles::kResult),
          g.has_addend() ? list(g.addend, ListTiles::kResult) : nullptr};
}

void Products::general(const View& a, const View& b, const View& c, float alpha, float beta) const {
  const Phase phase(device, "product");
  device.gemm(c.transposed ? Gemm{b.t(), a.t(), c.t(), alpha, beta, tf32} : Gemm{a, b, c, alpha, beta, tf32});
}

void Products::multiply_lower(Gemm gemm) const {
  const Phase phase(device, "product");
  if (in_tiles()) {
    gemm.tiles = lists->of(gemm);
    return device.gemm(gemm);
  }
  const DeviceTraits traits = device.traits();
  const auto multiply = [&](const TriangleBlock& block) { device.gemm(part_of(gemm, block)); };
  if (traits.has_blas && gemm.c.data.type == Scalar::kFp32)
    return band_triangle(gemm.c.rows, gemm.a.width(), multiply);
  halve_triangle({0, 0, gemm.c.rows, gemm.c.rows}, traits.symmetric_block, gemm.c.batch == 1, multiply);
}

/// A small result was computed whole. Yet only X X^T is then symmetric in spite of rounding, and the Gram
/// iteration is ten times less accurate if its other products are left lopsided.
void Products::mirror(const Gemm& g) const {
  if (in_tiles() || g.c.rows > device.traits().symmetric_block || g.a.data.address != g.b.data.address)
    device.launch(Mirror{g.c});
}

void Products::lower(const View& a, const View& b, const View& c, float alpha, float beta) const {
  multiply_lower({a, b, c, alpha, beta, tf32});
}

void Products::symmetric(const View& a, const View& b, const View& c, float alpha, float beta) const {
  lower(a, b, c, alpha, beta);
  mirror({a, b, c});
}

/// In 16 bits the addend joins the product's fp32 sum, so that the result is rounded once.
void Products::symmetric_plus(Gemm gemm, bool whole) const {
  if (gemm.c.data.type == Scalar::kFp32) {
    lower(gemm.a, gemm.b, gemm.c, gemm.alpha);
    return device.launch(Mirror{gemm.c, gemm.addend.floats(), gemm.beta});
  }
  multiply_lower(gemm);
  if (whole) mirror(gemm);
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
