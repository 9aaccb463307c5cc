#pragma once

// Muon's element-wise work, on whole matrices or on shards of them.

#include "runtime/device/step_kernels.h"
#include "runtime/device/view.h"

namespace canzona {

/// A matrix, or this rank's shard of one, with no gaps between its rows.
struct MatrixRef {
  float* data;  // in: the gradient. Out: the direction
  float* state;
  const TensorControl* control;
};

/// Above zero for each block in which the gradient is not all zeros. Usually its first element settles that.
struct FindGradient {
  const MatrixRef* matrices;
  Sweep sweep;
  double* sums;

  int64_t blocks() const { return sweep.blocks(); }
  template <class Lanes>
  CANZONA_HD double operator()(int64_t block, const Lanes& lanes) const {
    const float* const data = read(lanes, matrices + sweep.matrix(block)).data + sweep.offset(block);
    if (read(lanes, data) != 0) return 1;
    return each(lanes, sweep.length(block), [](float g) { return double{g} * g; }, data);
  }
};

/// Updates Muon's momentum, leaves what is to be orthogonalised in place of the gradient, and sums its
/// squares.
struct MuonMomentum {
  const MatrixRef* matrices;
  Sweep sweep;
  float momentum, one_minus_momentum;
  bool nesterov;
  double* sums;

  int64_t blocks() const { return sweep.blocks(); }
  template <class Lanes>
  CANZONA_HD double operator()(int64_t block, const Lanes& lanes) const {
    const MatrixRef matrix = read(lanes, matrices + sweep.matrix(block));
    if (read(lanes, &matrix.control->active) == 0) return 0;
    const float keep = momentum;
    const float take = one_minus_momentum;
    const float from_momentum = nesterov ? keep : 1;
    const float from_gradient = nesterov ? take : 0;
    const auto body = [=](float& g, float& m) {
      m = keep * m + take * g;
      g = from_momentum * m + from_gradient * g;
      return double{g} * g;
    };
    return each(lanes, sweep.length(block), body, matrix.data + sweep.offset(block),
                matrix.state + sweep.offset(block));
  }
};

/// With `totals`: batch = scale x matrix / its norm. Without: matrix = scale x batch.
///
/// `totals` has each matrix's sum of squares, and then whether each had a gradient. The momentum of one that
/// had none is divided by at least 1e-7, as in PyTorch, so that it comes to rest. Any other is scale-free.
struct MoveBatch {
  const MatrixRef* matrices;
  View batch;  // with no gaps between rows
  const double* totals;
  float scale;

  int64_t blocks() const { return batch.sweep().blocks(); }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    const Sweep sweep = batch.sweep();
    const int64_t matrix = sweep.matrix(block);
    float* const data = read(lanes, matrices + matrix).data + sweep.offset(block);
    double norm = totals != nullptr ? sqrt(read(lanes, totals + matrix)) : 1;
    if (norm < 1e-7 && read(lanes, totals + batch.batch + matrix) == 0) norm = 1e-7;
    const float factor = norm > 1e-35 ? static_cast<float>(scale / norm) : 0;
    const auto body = [=](auto in, auto& out) { store(out, factor * widen(in)); };
    batch.row(matrix, sweep.first_row(block)).visit([&](auto* packed) {
      if (totals != nullptr) {
        each(lanes, sweep.length(block), body, input(data), packed);
      } else {
        each(lanes, sweep.length(block), body, input(packed), data);
      }
    });
  }
};

// NorMuon. A line is a row, or in its other dialect a column.

struct RowSquares {
  const MatrixRef* matrices;
  Sweep sweep;
  double* sums;

  int64_t blocks() const { return sweep.batch * sweep.rows; }
  template <class Lanes>
  CANZONA_HD double operator()(int64_t block, const Lanes& lanes) const {
    const float* const row =
        read(lanes, matrices + block / sweep.rows).data + block % sweep.rows * sweep.cols;
    return each(lanes, sweep.cols, [](float x) { return double{x} * x; }, row);
  }
};

struct ColumnSquares {
  const MatrixRef* matrices;
  Sweep sweep;
  double* squares;

  CANZONA_HD int64_t strips() const { return (sweep.cols + kGpuLanes - 1) / kGpuLanes; }
  int64_t blocks() const { return sweep.batch * strips(); }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    const int64_t first = block % strips() * kGpuLanes;
    const float* const data = read(lanes, matrices + block / strips()).data;
    double* const sums = squares + block / strips() * sweep.cols;
    // A few rows at a time, which a lone lane finds in its cache again for the next column.
    for (int64_t top = 0; top < sweep.rows; top += 8) {
      for (int64_t col = first + lanes.index; col < sweep.cols && col < first + kGpuLanes;
           col += lanes.count) {
        double sum = top > 0 ? read(lanes, input(sums + col)) : 0;
        for (int64_t row = top; row < top + 8 && row < sweep.rows; ++row) {
          const double x = read(lanes, data + row * sweep.cols + col);
          sum += x * x;
        }
        write(lanes, sums + col, sum);
      }
    }
  }
};

/// Updates each line's mean square, which follows the momentum in the state, from its sum of squares. Leaves
/// the line's factor in place of that sum, and returns the matrix's sum of squares under those factors.
struct WeighLines {
  const MatrixRef* matrices;
  Sweep sweep;
  double* lines;
  int64_t count;  // of lines in a matrix
  double length;  // of a line, in the whole matrix
  double beta2, eps;
  double* sums;

  int64_t blocks() const { return sweep.batch; }
  template <class Lanes>
  CANZONA_HD double operator()(int64_t block, const Lanes& lanes) const {
    const MatrixRef matrix = read(lanes, matrices + block);
    if (read(lanes, &matrix.control->active) == 0) return 0;
    const auto keep = static_cast<float>(beta2);
    const auto take = static_cast<float>((1 - beta2) / length);
    const auto least = static_cast<float>(eps);
    const auto body = [=](double& line, float& mean) {
      const double squares = line;
      mean = keep * mean + take * static_cast<float>(squares);
      const float root = sqrtf(mean) + least;
      line = root > 1e-18F ? 1 / root : 0;
      return squares * line * line;
    };
    return each(lanes, count, body, lines + block * count, matrix.state + sweep.rows * sweep.cols);
  }
};

/// Multiplies each line by its factor, and each matrix by `gain` and back to its norm. `totals` has the
/// matrices' sums of squares before, and then under the factors.
struct ScaleLines {
  const MatrixRef* matrices;
  Sweep sweep;
  const double* factors;
  bool columns;
  const double* totals;
  float gain;

  int64_t blocks() const { return sweep.blocks(); }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    const int64_t matrix = sweep.matrix(block);
    float* const data = read(lanes, matrices + matrix).data;
    const double after = read(lanes, totals + sweep.batch + matrix);
    const float whole = after > 0 ? gain * static_cast<float>(sqrt(read(lanes, totals + matrix) / after)) : 0;
    for (int64_t row = sweep.first_row(block); row < sweep.end_row(block); ++row) {
      if (columns) {
        const auto body = [=](float& x, double factor) { x *= whole * static_cast<float>(factor); };
        each(lanes, sweep.cols, body, data + row * sweep.cols, factors + matrix * sweep.cols);
      } else {
        const float factor = whole * static_cast<float>(read(lanes, factors + matrix * sweep.rows + row));
        each(lanes, sweep.cols, [=](float& x) { x *= factor; }, data + row * sweep.cols);
      }
    }
  }
};

}  // namespace canzona
