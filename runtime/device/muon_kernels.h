#pragma once

// Muon's element-wise work, on whole matrices or on shards of them.

#include "runtime/device/in_place_kernels.h"
#include "runtime/device/view.h"

namespace canzona {

/// A matrix, or this rank's shard of one, with no gaps between its rows.
struct MatrixRef {
  float* data;  // in: the gradient. Out: the direction
  float* state;
  const TensorControl* control;

  auto addresses() const { return places_of(data, state); }
};

/// Muon's momentum, and what is orthogonalised.
class Momentum {
 public:
  CANZONA_HD explicit Momentum(const TensorControl& c)
      : keep_(c.beta1),
        take_(c.one_minus_beta1),
        from_momentum_(c.nesterov != 0 ? keep_ : 1),
        from_gradient_(c.nesterov != 0 ? take_ : 0) {}

  CANZONA_HD float next(float m, float g) const { return keep_ * m + take_ * g; }
  /// Of the new momentum.
  CANZONA_HD float mixture(float m, float g) const { return from_momentum_ * m + from_gradient_ * g; }

 private:
  float keep_, take_, from_momentum_, from_gradient_;
};

/// What gives a mixture the norm `scale`. The momentum of a matrix that had no gradient is divided by at
/// least 1e-7, as in PyTorch, so that it comes to rest. Any other is scale-free.
CANZONA_HD float to_norm(float scale, double squares, bool had_gradient) {
  double norm = sqrt(squares);
  if (norm < 1e-7 && !had_gradient) norm = 1e-7;
  return norm > 1e-35 ? static_cast<float>(scale / norm) : 0;
}

/// Above zero unless all are zeros. Usually the first settles that.
template <class Lanes, class T>
CANZONA_HD double any_of(const Lanes& lanes, int64_t n, const T* values) {
  if (widen(read(lanes, values)) != 0) return 1;
  return each(lanes, n, [](T value) { return widen(value) != 0 ? 1.0 : 0.0; }, values);
}

/// Updates Muon's momentum. For each block, the sum of squares of what is to be orthogonalised, and then
/// whether each block has a gradient.
struct MuonMomentum {
  const MatrixRef* matrices;
  Sweep sweep;
  double* sums;

  int64_t blocks() const { return 2 * sweep.blocks(); }
  template <class Lanes>
  CANZONA_HD double operator()(int64_t either, const Lanes& lanes) const {
    const int64_t block = either % sweep.blocks();
    const MatrixRef matrix = read(lanes, matrices + sweep.matrix(block));
    const TensorControl c = read(lanes, matrix.control);
    const float* const gradient = matrix.data + sweep.offset(block);
    if (c.active == 0) return 0;
    if (either > block) return any_of(lanes, sweep.length(block), gradient);
    const Momentum momentum(c);
    const auto body = [=](float summed, float& m) {
      const float g = summed * c.gradient_scale;
      m = momentum.next(m, g);
      const float u = momentum.mixture(m, g);
      return double{u} * u;
    };
    return each(lanes, sweep.length(block), body, gradient, matrix.state + sweep.offset(block));
  }
};

/// Writes what is to be orthogonalised, with the norm `scale`. `totals` has those two sums: first the one for
/// all matrices, then the other. The batch may be the gradient itself.
struct MuonMixture {
  const MatrixRef* matrices;
  View batch;
  float scale;
  const double* totals;

  int64_t blocks() const { return batch.sweep().blocks(); }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    const int64_t index = batch.sweep().matrix(block);
    const MatrixRef matrix = read(lanes, matrices + index);
    const TensorControl c = read(lanes, matrix.control);
    const Momentum momentum(c);
    const float factor =
        to_norm(scale, read(lanes, totals + index), read(lanes, totals + batch.batch + index) != 0);
    const auto body = [=](float summed, float m, auto& out) {
      store(out, c.active != 0 ? factor * momentum.mixture(m, summed * c.gradient_scale) : 0.0F);
    };
    batch.visit_block(block, [&](auto* out, int64_t at, int64_t count) {
      each(lanes, count, body, input(matrix.data + at), input(matrix.state + at), out);
    });
  }
};

/// The same for shards that stay where the trainer has them: a tile's sum of squares, and then whether it has
/// a gradient.
struct ShardMomentum {
  Tiles<IntakeTile> tiles;
  Tensors tensors;
  double* sums;

  int64_t blocks() const { return 2 * tiles.count; }
  template <class Lanes>
  CANZONA_HD double operator()(int64_t block, const Lanes& lanes) const {
    const IntakeTile tile = read(lanes, tiles.first + block % tiles.count);
    const TensorControl c = read(lanes, tensors.controls + tile.tensor);
    const TensorMemory memory = read(lanes, tensors.memory + tile.tensor);
    const Momentum momentum(c);
    const auto body = [=](auto g, float& m) {
      m = momentum.next(m, widen(g));
      const float u = momentum.mixture(m, widen(g));
      return double{u} * u;
    };
    double sum = 0;
    for (int row = 0; row < tile.rows && c.active != 0; ++row) {
      const int64_t at = tile.from + row * tile.from_stride;
      sum += memory.with_gradient(at, [&](auto* gradient) {
        return block < tiles.count ? each(lanes, tile.cols, body, gradient, memory.first_moment + at)
                                   : any_of(lanes, tile.cols, gradient);
      });
    }
    return sum;
  }
};

/// Writes such shards' mixtures, with the norm kNorm for each whole matrix, which suits fp16.
struct ShardMixture {
  static constexpr float kNorm = 256;
  Tiles<IntakeTile> tiles;
  Tensors tensors;
  const double* totals;  // those two sums for each matrix

  int64_t blocks() const { return tiles.count; }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    const IntakeTile tile = read(lanes, tiles.first + block);
    const TensorControl c = read(lanes, tensors.controls + tile.tensor);
    const TensorMemory memory = read(lanes, tensors.memory + tile.tensor);
    const Momentum momentum(c);
    const double* const sums = totals + 2 * tile.matrix;
    const float factor = to_norm(kNorm, read(lanes, sums), read(lanes, sums + 1) != 0);
    const auto body = [=](auto g, float m, auto& out) {
      store(out, c.active != 0 ? factor * momentum.mixture(m, widen(g)) : 0.0F);
    };
    tile.to.visit([&](auto* to) {
      for (int row = 0; row < tile.rows; ++row) {
        const int64_t at = tile.from + row * tile.from_stride;
        memory.with_gradient(at, [&](auto* gradient) {
          each(lanes, tile.cols, body, gradient, input(memory.first_moment + at), to + row * tile.to_stride);
        });
      }
    });
  }
};

/// Copies matrices into a batch or back, times `scale`.
struct MoveBatch {
  const MatrixRef* matrices;
  View batch;
  bool inwards;
  float scale;

  int64_t blocks() const { return batch.sweep().blocks(); }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    float* const data = read(lanes, matrices + batch.sweep().matrix(block)).data;
    const auto body = [factor = scale](auto in, auto& out) { store(out, factor * widen(in)); };
    batch.visit_block(block, [&](auto* packed, int64_t at, int64_t count) {
      if (inwards) {
        each(lanes, count, body, input(data + at), packed);
      } else {
        each(lanes, count, body, input(packed), data + at);
      }
    });
  }
};

/// AdaMuon: divides each element by the root of its mean square, which follows the momentum in the state.
struct NormalizeElements {
  const MatrixRef* matrices;
  Sweep sweep;
  float keep, take, eps, gain;

  int64_t blocks() const { return sweep.blocks(); }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    const MatrixRef matrix = read(lanes, matrices + sweep.matrix(block));
    if (read(lanes, &matrix.control->active) == 0) return;
    const auto body = [k = *this](float& x, float& mean) {
      mean = k.keep * mean + k.take * x * x;
      const float root = sqrtf(mean) + k.eps;
      x = k.gain * x / (root > 0 ? root : 1);
    };
    const int64_t at = sweep.offset(block);
    each(lanes, sweep.length(block), body, matrix.data + at, matrix.state + sweep.rows * sweep.cols + at);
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

/// Updates each line's mean square, which is at `offset` in the state, from its sum of squares. Leaves
/// the line's factor in place of that sum, and returns the matrix's sum of squares under those factors.
struct WeighLines {
  const MatrixRef* matrices;
  Sweep sweep;
  int64_t offset;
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
    return each(lanes, count, body, lines + block * count, matrix.state + offset);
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
