#pragma once

// The engine's kernels. Each runs over a table of tiles that is built at start-up, so one launch serves a
// whole bucket or micro-group. Whatever varies from step to step is read from device memory, so the host
// never waits to learn it.

#include <cmath>

#include "runtime/device/lanes.h"

namespace canzona {

/// A parameter group's settings, as far as the engine applies them.
struct GroupControl {
  double lr, weight_decay, beta1, beta2, eps;
  int64_t idle_steps;  // first steps of a tensor in which its weights do not move
  int64_t cautious;
};

struct TensorControl {
  int64_t step;  // updates so far, this one included
  int group;
  int active;            // whether this step updates the tensor
  int cautious;          // whether only the elements with D W >= 0 decay
  float gradient_scale;  // from the sum over replicas to the clipped mean
  float lr, decay;       // W = decay W - lr D
  float beta1, beta2, one_minus_beta1, one_minus_beta2, eps, first_correction,
      second_correction;  // for AdamW
};

struct StepOutcome {
  double gradient_norm;
  int skipped;
  int idle;  // no tensor has a gradient
};

/// Weights that this rank updates. `parameters` is null when the master weights are the parameters.
struct Weights {
  float* master;
  Bf16* parameters;

  CANZONA_HD Weights operator+(int64_t n) const {
    return {master + n, parameters != nullptr ? parameters + n : nullptr};
  }

  /// Sets each weight to body(weight, arrays[i]...). A parameter that is not its master's rounding was
  /// written by the trainer, at start-up or later, and replaces it.
  template <class Lanes, class Body, class... T>
  CANZONA_HD void update(const Lanes& lanes, int64_t n, const Body& body, T*... arrays) const {
    if (parameters == nullptr) {
      each(
          lanes, n, [&](float& weight, auto&... rest) { weight = body(weight, rest...); }, master, arrays...);
      return;
    }
    const auto with_master = [&](float& weight, Bf16& parameter, auto&... rest) {
      Bf16 rounded;
      store(rounded, weight);
      weight = body(rounded.bits == parameter.bits ? weight : widen(parameter), rest...);
      store(parameter, weight);
    };
    each(lanes, n, with_master, master, parameters, arrays...);
  }
};

/// A run of one tensor's elements that this rank owns.
struct OwnedTile {
  const float* gradient;
  Weights weights;
  float* exp_avg;  // null in a matrix
  float* exp_avg_sq;
  int count;
  int tensor;
  int counts_in_norm;  // not if another rank has the same elements
};

struct CopyTile {
  Pointer from, to;
  int64_t from_stride, to_stride;
  int rows, cols;
  int tensor;
};

struct ApplyTile {
  Pointer from;
  Weights to;
  int64_t from_stride, to_stride;
  int rows, cols;
  int tensor;
};

template <class Tile>
struct Tiles {
  const Tile* first = nullptr;
  int64_t count = 0;
};

struct SumSquares {
  Tiles<OwnedTile> tiles;
  double* sums;

  int64_t blocks() const { return tiles.count; }
  template <class Lanes>
  CANZONA_HD double operator()(int64_t block, const Lanes& lanes) const {
    const OwnedTile tile = read(lanes, tiles.first + block);
    // A product, not a branch: inf or NaN in a copy that does not count must still skip the step.
    return tile.counts_in_norm *
           each(lanes, tile.count, [](float g) { return double{g} * g; }, tile.gradient);
  }
};

/// sums[i] = values[i x length] + ... + values[(i + 1) x length - 1], in a fixed order.
struct SumRuns {
  const double* values;
  int64_t length;
  int64_t runs;
  double* sums;

  int64_t blocks() const { return runs; }
  template <class Lanes>
  CANZONA_HD double operator()(int64_t block, const Lanes& lanes) const {
    return each(lanes, length, [](double value) { return value; }, values + block * length);
  }
};

/// Adds up the members' slices of an all-gather, in their order, into `mine`, which is one of them.
struct SumSlices {
  const double* slices;
  int members;
  int64_t count;
  double* mine;

  int64_t blocks() const { return members > 1 ? (count + kGpuLanes - 1) / kGpuLanes : 0; }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    for (int64_t i = block * kGpuLanes + lanes.index; i < count && i < (block + 1) * kGpuLanes;
         i += lanes.count) {
      double sum = 0;
      for (int member = 0; member < members; ++member) sum += read(lanes, slices + member * count + i);
      write(lanes, mine + i, sum);
    }
  }
};

/// Carries host data in the launch's own arguments, which needs no pinned buffer and no wait.
struct WriteWords {
  static constexpr int kWords = 256;
  std::uint64_t* to;
  int count;
  std::uint64_t words[kWords];

  static int64_t blocks() { return 1; }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t /*block*/, const Lanes& lanes) const {
    for (int i = lanes.index; i < count; i += lanes.count) write(lanes, to + i, words[i]);
  }
};

/// Turns one bit for each tensor into a number that ranks can add up.
struct ExpandBits {
  const std::uint64_t* bits;
  double* to;
  int64_t count;

  int64_t blocks() const { return (count + kGpuLanes - 1) / kGpuLanes; }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    for (int64_t i = block * kGpuLanes + lanes.index; i < count && i < (block + 1) * kGpuLanes;
         i += lanes.count) {
      write(lanes, to + i, static_cast<double>((read(lanes, bits + i / 64) >> (i % 64)) & 1U));
    }
  }
};

/// Decides the step from what all ranks agreed on: agreed[0] is the sum of squares, and agreed[1 + t] how
/// many ranks have a gradient for tensor t. `holders` is the sum of the latter.
struct Decide {
  const double* agreed;
  const double* holders;
  const GroupControl* groups;
  TensorControl* tensors;
  StepOutcome* outcome;
  int64_t count;
  double to_mean;
  double max_norm;
  double overflow_norm;  // after clipping

  int64_t blocks() const { return (count + kGpuLanes - 1) / kGpuLanes; }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    const double norm = sqrt(read(lanes, agreed)) * to_mean;
    const double clip =
        max_norm > 0 && norm + 1e-6 > max_norm ? max_norm / (norm + 1e-6) : 1;  // as PyTorch does
    const bool finite = norm * clip < overflow_norm;
    if (block == 0 && lanes.index == 0)
      write(lanes, outcome, StepOutcome{norm, finite ? 0 : 1, read(lanes, holders) == 0 ? 1 : 0});
    for (int64_t t = block * kGpuLanes + lanes.index; t < count && t < (block + 1) * kGpuLanes;
         t += lanes.count) {
      TensorControl c = read(lanes, input(tensors + t));
      const GroupControl group = read(lanes, groups + c.group);
      c.active = finite && read(lanes, agreed + 1 + t) > 0 ? 1 : 0;
      c.step += c.active;
      c.cautious = static_cast<int>(group.cautious);
      const double lr = c.step > group.idle_steps ? group.lr : 0;
      const auto step = static_cast<double>(c.step > 0 ? c.step : 1);
      c.gradient_scale = static_cast<float>(to_mean * clip);
      c.lr = static_cast<float>(lr);
      c.decay = static_cast<float>(1 - lr * group.weight_decay);
      c.beta1 = static_cast<float>(group.beta1);
      c.beta2 = static_cast<float>(group.beta2);
      c.one_minus_beta1 = static_cast<float>(1 - group.beta1);
      c.one_minus_beta2 = static_cast<float>(1 - group.beta2);
      c.eps = static_cast<float>(group.eps);
      c.first_correction = static_cast<float>(1 / (1 - pow(group.beta1, step)));
      c.second_correction = static_cast<float>(1 / sqrt(1 - pow(group.beta2, step)));
      write(lanes, tensors + t, c);
    }
  }
};

/// Packs, unpacks and converts. With `controls`, also scales gradients, and zeroes those of idle tensors.
struct CopyTiles {
  Tiles<CopyTile> tiles;
  const TensorControl* controls;

  int64_t blocks() const { return tiles.count; }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    const CopyTile tile = read(lanes, tiles.first + block);
    const bool keep = controls == nullptr || read(lanes, &controls[tile.tensor].active) != 0;
    const float scale = controls == nullptr ? 1 : read(lanes, &controls[tile.tensor].gradient_scale);
    if (keep && scale == 1 && tile.from.address == tile.to.address) return;
    visit_both(tile.from, tile.to, [&](auto* from, auto* to) {
      for (int row = 0; row < tile.rows; ++row) {
        each(
            lanes, tile.cols, [=](auto in, auto& out) { store(out, keep ? widen(in) * scale : 0.0F); },
            input(from + row * tile.from_stride), to + row * tile.to_stride);
      }
    });
  }
};

struct ApplyDirections {
  Tiles<ApplyTile> tiles;
  const TensorControl* controls;

  int64_t blocks() const { return tiles.count; }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    const ApplyTile tile = read(lanes, tiles.first + block);
    const TensorControl c = read(lanes, controls + tile.tensor);
    if (c.active == 0) return;
    const float opposed_decay = c.cautious != 0 ? 1 : c.decay;
    tile.from.visit([&](auto* from) {
      for (int row = 0; row < tile.rows; ++row) {
        (tile.to + row * tile.to_stride)
            .update(
                lanes, tile.cols,
                [=](float weight, auto direction) {
                  const float d = widen(direction);
                  return (d * weight < 0 ? opposed_decay : c.decay) * weight - c.lr * d;
                },
                input(from + row * tile.from_stride));
      }
    });
  }
};

struct AdamW {
  Tiles<OwnedTile> tiles;
  const TensorControl* controls;

  int64_t blocks() const { return tiles.count; }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    const OwnedTile tile = read(lanes, tiles.first + block);
    const TensorControl c = read(lanes, controls + tile.tensor);
    if (c.active == 0) return;
    const auto body = [=](float weight, float summed, float& m, float& v) {
      const float g = summed * c.gradient_scale;
      m = c.beta1 * m + c.one_minus_beta1 * g;
      v = c.beta2 * v + c.one_minus_beta2 * g * g;
      const float denominator = sqrtf(v) * c.second_correction + c.eps;
      return c.decay * weight - c.lr * c.first_correction * m / (denominator > 0 ? denominator : 1);
    };
    tile.weights.update(lanes, tile.count, body, tile.gradient, tile.exp_avg, tile.exp_avg_sq);
  }
};

/// Makes master weights and parameters agree, one way or the other.
struct SyncWeights {
  Tiles<OwnedTile> tiles;
  bool master_wins;

  int64_t blocks() const { return tiles.count; }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    const OwnedTile tile = read(lanes, tiles.first + block);
    if (tile.weights.parameters == nullptr) return;
    if (master_wins) {
      each(
          lanes, tile.count, [](float weight, Bf16& out) { store(out, weight); }, input(tile.weights.master),
          tile.weights.parameters);
    } else {
      tile.weights.update(lanes, tile.count, [](float weight) { return weight; });
    }
  }
};

struct ScaleRows {
  Weights weights;
  int64_t rows, cols, stride;
  const float* factors;

  int64_t blocks() const { return rows; }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t row, const Lanes& lanes) const {
    const float factor = read(lanes, factors + row);
    if (factor != 1)
      (weights + row * stride).update(lanes, cols, [=](float weight) { return factor * weight; });
  }
};

}  // namespace canzona
