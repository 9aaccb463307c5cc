#pragma once

// The element-wise work of Shampoo and SOAP, on fp32 matrices.

#include <cmath>

#include "runtime/device/view.h"

namespace canzona {

/// Whether each factorisation of a batch has gone wrong, in device memory, so that the host need not ask
/// after every stage. All zeros is success.
struct Status {
  enum Kind { kNotFinite, kSolver, kSecondSolver, kKinds };
  int* flags;
  int64_t room;  // for so many matrices

  CANZONA_HD int* of(int kind) const { return flags + kind * room; }
  Status from(int64_t matrix) const { return {flags + matrix, room}; }
  template <class Lanes>
  CANZONA_HD bool failed(const Lanes& lanes, int64_t matrix) const {
    return (read(lanes, input(of(kNotFinite) + matrix)) | read(lanes, input(of(kSolver) + matrix)) |
            read(lanes, input(of(kSecondSolver) + matrix))) != 0;
  }
};

struct FlagNotFinite {
  View matrix;
  Status status;

  int64_t blocks() const { return matrix.sweep().blocks(); }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    const Sweep sweep = matrix.sweep();
    double zero = 0;
    for (int64_t row = sweep.first_row(block); row < sweep.end_row(block); ++row)
      zero += each(
          lanes, matrix.cols, [](float x) { return double{x} * 0; },
          input(matrix.floats(row, sweep.matrix(block))));
    if (zero != 0) write(lanes, status.of(Status::kNotFinite) + sweep.matrix(block), 1);
  }
};

/// Copies the matrices that have not failed; or, with `clears`, zeroes those that have.
struct ByStatus {
  View from, to;
  Status status;
  bool clears = false;

  int64_t blocks() const { return to.sweep().blocks(); }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    const Sweep sweep = to.sweep();
    const int64_t at = sweep.matrix(block);
    if (status.failed(lanes, at) != clears) return;
    const auto body = [zero = clears](float in, float& out) { out = zero ? 0 : in; };
    for (int64_t row = sweep.first_row(block); row < sweep.end_row(block); ++row)
      each(lanes, to.cols, body, input(from.floats(row, at)), to.floats(row, at));
  }
};

/// Adam's two moments for fp32 matrices, as Shampoo's grafting and SOAP use them:
///   m = keep1 m + take1 g,  v = keep2 v + take2 g^2,  out = scale m / (sqrt(v) root_scale + eps).
struct Moments {
  View gradient, first, second, out;
  struct {
    float keep1, take1, keep2, take2, scale, root_scale, eps;
  } factors;

  int64_t blocks() const { return out.sweep().blocks(); }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    const auto body = [k = factors](float g, float& m, float& v, float& result) {
      m = k.keep1 * m + k.take1 * g;
      v = k.keep2 * v + k.take2 * g * g;
      const float denominator = sqrtf(v) * k.root_scale + k.eps;
      result = k.scale * m / (denominator > 0 ? denominator : 1);
    };
    const int64_t at = out.sweep().matrix(block);
    for (int64_t row = out.sweep().first_row(block); row < out.sweep().end_row(block); ++row) {
      each(lanes, out.cols, body, input(gradient.floats(row, at)), first.floats(row, at),
           second.floats(row, at), out.floats(row, at));
    }
  }
};

/// Scales each matrix, whose sum of squares is in `has`, so that it is `wanted`, and then by `gain`.
struct MatchNorm {
  View matrix;
  const double* wanted;
  const double* has;
  float gain;

  int64_t blocks() const { return matrix.sweep().blocks(); }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    const Sweep sweep = matrix.sweep();
    const int64_t at = sweep.matrix(block);
    const auto factor =
        static_cast<float>(gain * sqrt(read(lanes, wanted + at)) / (sqrt(read(lanes, has + at)) + 1e-16));
    for (int64_t row = sweep.first_row(block); row < sweep.end_row(block); ++row)
      each(lanes, matrix.cols, [=](float& x) { x *= factor; }, matrix.floats(row, at));
  }
};

/// Scales each eigenvector (a row) by its eigenvalue to the power -1/8, so that V^T V is the inverse fourth
/// root. Eigenvalues ascend. They are shifted up, where rounding left any below zero, and then by eps.
struct WeighEigenvectors {
  View vectors;
  const float* values;
  double eps;

  int64_t blocks() const { return vectors.batch * vectors.rows; }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    const int64_t row = block % vectors.rows;
    const double least = read(lanes, values + (block - row));
    const auto weight =
        static_cast<float>(1 / sqrt(sqrt(sqrt(read(lanes, values + block) - (least < 0 ? least : 0) + eps))));
    each(lanes, vectors.cols, [=](float& x) { x *= weight; }, vectors.floats(row, block / vectors.rows));
  }
};

/// What Newton's iteration divides each of a batch of factors by, and adds to its diagonal first.
struct RootScale {
  const double* squares;  // of each factor, as it is stored
  double gain, eps, floor;

  template <class Lanes>
  CANZONA_HD double norm(const Lanes& lanes, int64_t at) const {
    return gain * sqrt(read(lanes, squares + at));
  }
  CANZONA_HD double shift(double its_norm) const { return eps > floor * its_norm ? eps : floor * its_norm; }
};

/// Brings the eigenvalues of each factor to between the floor and 1.
struct StartRoots {
  View factor, to;
  RootScale scale;

  int64_t blocks() const { return to.batch * to.rows; }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    const int64_t at = block / to.rows, row = block % to.rows;
    const double norm = scale.norm(lanes, at), whole = norm + scale.shift(norm), times = scale.gain / whole;
    const float* const in = factor.floats(row, at);
    float* const out = to.floats(row, at);
    lanes.touch(in, to.cols);
    lanes.touch(out, to.cols);
    for (int64_t col = lanes.index; col < to.cols; col += lanes.count)
      out[col] = static_cast<float>(in[col] * times + (col == row ? scale.shift(norm) / whole : 0));
  }
};

/// Undoes that in the roots. Where the iteration has run away, rounding has taken an eigenvalue below the
/// floor's negative: the last root stays, and the factor's diagonal is raised so that a later one can be
/// found.
struct FinishRoots {
  View from, to, factor;
  RootScale scale;
  const double* residues;  // the sum of squares of what should be near I

  int64_t blocks() const { return to.batch * to.rows; }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    const int64_t at = block / to.rows, row = block % to.rows;
    const double norm = scale.norm(lanes, at);
    if (read(lanes, residues + at) < 1.1 * static_cast<double>(to.rows)) {
      const auto times = static_cast<float>(1 / sqrt(sqrt(norm + scale.shift(norm))));
      each(
          lanes, to.cols, [=](float in, float& out) { out = times * in; }, input(from.floats(row, at)),
          to.floats(row, at));
    } else if (lanes.index == 0) {
      float* const diagonal = factor.floats(row, at) + row;
      write(lanes, diagonal,
            read(lanes, input(diagonal)) + static_cast<float>(8 * scale.floor * norm / scale.gain));
    }
  }
};

/// KL-SOAP: divides each row by the root of `length` times its eigenvalue, which counts as eps or more.
struct WhitenRows {
  View matrix;
  const double* values;
  double eps, length;

  int64_t blocks() const { return matrix.rows; }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t row, const Lanes& lanes) const {
    const double value = read(lanes, values + row), least = value > eps ? value : eps;
    const auto weight = static_cast<float>(least > 0 ? 1 / sqrt(length * least) : 0);
    each(lanes, matrix.cols, [=](float& x) { x *= weight; }, matrix.floats(row));
  }
};

/// sums[row] = a[row] . b[row]
struct RowDots {
  View a, b;
  double* sums;

  int64_t blocks() const { return a.rows; }
  template <class Lanes>
  CANZONA_HD double operator()(int64_t row, const Lanes& lanes) const {
    return each(
        lanes, a.cols, [](float x, float y) { return double{x} * y; }, input(a.floats(row)),
        input(b.floats(row)));
  }
};

/// sums[i] = where keys[i] stands in descending order. Equal keys keep their order.
struct RankKeys {
  const double* keys;
  int64_t count;
  double* sums;

  int64_t blocks() const { return count; }
  template <class Lanes>
  CANZONA_HD double operator()(int64_t i, const Lanes& lanes) const {
    const double key = read(lanes, keys + i);
    return each(
               lanes, i, [=](double other) { return other >= key ? 1.0 : 0.0; }, keys) +
           each(lanes, count - i - 1, [=](double other) { return other > key ? 1.0 : 0.0; }, keys + i + 1);
  }
};

/// Moves row (or column) i of an fp32 matrix to position ranks[i]; with no ranks, reverses their order.
struct Permute {
  View from, to;
  const double* ranks;
  bool columns;

  int64_t blocks() const { return from.rows; }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t row, const Lanes& lanes) const {
    const auto place = [&](int64_t i, int64_t n) {
      return ranks != nullptr ? static_cast<int64_t>(read(lanes, ranks + i)) : n - 1 - i;
    };
    if (!columns) {
      each(
          lanes, from.cols, [](float in, float& out) { out = in; }, input(from.floats(row)),
          to.floats(place(row, from.rows)));
      return;
    }
    for (int64_t col = lanes.index; col < from.cols; col += lanes.count) {
      write(lanes, to.floats(row) + place(col, from.cols), read(lanes, input(from.floats(row) + col)));
    }
  }
};

/// Between fp32 and fp64, for a second attempt at an eigendecomposition.
struct ChangePrecision {
  float* narrow;
  double* wide;
  int64_t count;
  bool to_wide;

  int64_t blocks() const { return (count + kBlockElements - 1) / kBlockElements; }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    const int64_t at = block * kBlockElements;
    const int64_t n = count - at < kBlockElements ? count - at : kBlockElements;
    if (to_wide) {
      each(lanes, n, [](float in, double& out) { out = in; }, input(narrow + at), wide + at);
    } else {
      each(
          lanes, n, [](double in, float& out) { out = static_cast<float>(in); }, input(wide + at),
          narrow + at);
    }
  }
};

}  // namespace canzona
