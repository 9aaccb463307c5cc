#pragma once

// The engine's kernels. Each runs over a table of tiles that is built at start-up, so one launch serves a
// whole bucket or micro-group. Whatever varies from step to step is read from device memory, so the host
// never waits to learn it. That includes where the tensors lie: a tile has only an offset into one.

#include <array>
#include <cmath>

#include "runtime/device/lanes.h"

namespace canzona {

/// A parameter group's settings, as far as the engine applies them.
struct GroupControl {
  double lr, weight_decay, beta1, beta2, eps;
  int64_t idle_steps;  // first steps of a tensor in which its weights do not move
  int64_t cautious, nesterov, lion;
  const float* lr_address;  // if there is one, it is read in place of `lr`
};

struct TensorControl {
  int64_t step;  // updates so far, this one included
  int group;
  int active;    // whether this step updates the tensor
  int cautious;  // whether only the elements with D W >= 0 decay
  int nesterov;
  int lion;              // in place of AdamW
  float gradient_scale;  // from the sum over replicas to the clipped mean
  float lr, decay;       // W = decay W - lr D
  float beta1, beta2, one_minus_beta1, one_minus_beta2, eps, first_correction,
      second_correction;  // for AdamW
};

struct StepOutcome {
  double gradient_norm;
  int skipped;
  int idle;  // no tensor has a gradient
  int64_t zeros;
};

/// Weights that this rank updates: fp32 ones, bf16 ones, or bf16 ones with fp32 masters.
struct Weights {
  float* master;
  Bf16* parameters;

  CANZONA_HD Weights operator+(int64_t n) const {
    return {master != nullptr ? master + n : nullptr, parameters != nullptr ? parameters + n : nullptr};
  }

  /// A parameter that is not its master's rounding was written by the trainer, at start-up or later, and
  /// replaces it.
  CANZONA_HD static float value(float weight, Bf16 parameter) {
    Bf16 rounded;
    store(rounded, weight);
    return rounded.bits == parameter.bits ? weight : widen(parameter);
  }

  /// Sets each weight to body(weight, arrays[i]...).
  template <class Lanes, class Body, class... T>
  CANZONA_HD void update(const Lanes& lanes, int64_t n, const Body& body, T*... arrays) const {
    const auto exact = [&](float& weight, auto&... rest) { weight = body(weight, rest...); };
    const auto rounded = [&](Bf16& weight, auto&... rest) { store(weight, body(widen(weight), rest...)); };
    const auto both = [&](float& weight, Bf16& parameter, auto&... rest) {
      weight = body(value(weight, parameter), rest...);
      store(parameter, weight);
    };
    if (parameters == nullptr) {
      each(lanes, n, exact, master, arrays...);
    } else if (master == nullptr) {
      each(lanes, n, rounded, parameters, arrays...);
    } else {
      each(lanes, n, both, master, parameters, arrays...);
    }
  }

  /// The sum of body(weight, array[i]).
  template <class Lanes, class Body, class T>
  CANZONA_HD double sum(const Lanes& lanes, int64_t n, const Body& body, const T* array) const {
    const auto rounded = [&](Bf16 weight, T other) { return body(widen(weight), other); };
    const auto both = [&](float weight, Bf16 copy, T other) { return body(value(weight, copy), other); };
    if (parameters == nullptr) return each(lanes, n, body, input(master), array);
    if (master == nullptr) return each(lanes, n, rounded, input(parameters), array);
    return each(lanes, n, both, input(master), input(parameters), array);
  }
};

/// Where the elements of a tensor lie that this rank updates. What the tensor lacks is null.
struct TensorMemory {
  const void* gradient;
  int is_bf16;  // the gradient
  int spacing;  // 1, or 0 if there is no gradient here and one block of zeros stands for all of it
  Weights weights;
  float* first_moment;
  float* second_moment;
  float* step;  // a count that the trainer keeps, in place of the engine's
  float* radii;
  float* part_second_moment;  // of parts that get AdamW. Their first is in first_moment

  /// Calls `body` with the gradient, from an element on.
  template <class Body>
  CANZONA_HD auto with_gradient(int64_t at, const Body& body) const {
    return is_bf16 != 0 ? body(static_cast<const Bf16*>(gradient) + at * spacing)
                        : body(static_cast<const float*>(gradient) + at * spacing);
  }
};

/// What the kernels look up for a tensor, by its number.
struct Tensors {
  const TensorControl* controls;
  const TensorMemory* memory;
};

/// A run of one tensor's elements that this rank updates.
struct OwnedTile {
  int64_t at;
  int count;
  int tensor;
  int counts_in_norm;  // not if another rank has the same elements
};

// A tile that may point into working memory lists its `addresses`, so that they can follow a Loan.

struct CopyTile {
  Pointer from, to;
  int64_t from_stride, to_stride;
  int rows, cols;
  int tensor;

  auto addresses() const { return places_of(from.address, to.address); }
};

struct ApplyTile {
  Pointer from;
  int64_t to;
  int64_t from_stride, to_stride;
  int rows, cols;
  int tensor;
  int ball = -1;  // under hyperball, the matrix's place among the factors

  auto addresses() const { return places_of(from.address); }
};

template <class Tile>
struct Tiles {
  const Tile* first = nullptr;
  int64_t count = 0;
};

struct SumSquares {
  Tiles<OwnedTile> tiles;
  const TensorMemory* memory;
  double* sums;
  bool counts_zeros = false;  // in place of that

  int64_t blocks() const { return tiles.count; }
  template <class Lanes>
  CANZONA_HD double operator()(int64_t block, const Lanes& lanes) const {
    const OwnedTile tile = read(lanes, tiles.first + block);
    const double sum = read(lanes, memory + tile.tensor).with_gradient(tile.at, [&](auto* gradient) {
      if (counts_zeros)
        return each(lanes, tile.count, [](auto g) { return widen(g) == 0 ? 1.0 : 0.0; }, gradient);
      return each(lanes, tile.count, [](auto g) { return double{widen(g)} * widen(g); }, gradient);
    });
    // A product, not a branch: inf or NaN in a copy that does not count must still skip the step.
    return tile.counts_in_norm * sum;
  }
};

/// A tensor has a gradient, whatever the trainer has said, if a tile's sum of squares is not zero.
struct FindPresent {
  Tiles<OwnedTile> tiles;
  const double* squares;
  double* present;

  int64_t blocks() const { return blocks_of_lanes(tiles.count); }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    each_index(lanes, block, tiles.count, [&](int64_t i) {
      if (read(lanes, squares + i) != 0) write(lanes, present + read(lanes, tiles.first + i).tensor, 1.0);
    });
  }
};

/// Adds `distance` bytes to each of the addresses that lie at `cells`.
struct ShiftAddresses {
  Tiles<char**> cells;
  int64_t distance;

  int64_t blocks() const { return blocks_of_lanes(cells.count); }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    each_index(lanes, block, cells.count, [&](int64_t i) {
      auto* const cell = reinterpret_cast<int64_t*>(read(lanes, cells.first + i));
      write(lanes, cell, read(lanes, input(cell)) + distance);
    });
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

  int64_t blocks() const { return members > 1 ? blocks_of_lanes(count) : 0; }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    each_index(lanes, block, count, [&](int64_t i) {
      double sum = 0;
      for (int member = 0; member < members; ++member) sum += read(lanes, slices + member * count + i);
      write(lanes, mine + i, sum);
    });
  }
};

/// Adds up `members` slices of `count` elements, in their order and in fp32. With one, it converts. One end
/// is fp32, or both have one type, and all slices are aligned to 8 elements.
struct AddSlices {
  static constexpr int64_t kBlock = 8 * kGpuLanes;  // small, since each element has many terms
  Pointer from, to;
  int members;
  int64_t count;

  int64_t blocks() const { return (count + kBlock - 1) / kBlock; }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    const int64_t first = block * kBlock, n = count - first < kBlock ? count - first : kBlock;
    visit_both(from + first, to + first, [&](const auto* in, auto* out) {
      using In = Quad<std::remove_cv_t<std::remove_pointer_t<decltype(in)>>>;
      using Out = Quad<std::remove_pointer_t<decltype(out)>>;
      for (int member = 0; member < members; ++member) lanes.touch(in + member * count, n);
      lanes.touch(out, n);
      for (int64_t i = 4 * lanes.index; i < n; i += 4 * lanes.count) {
        Quad<float> sum{};
        for (int member = 0; member < members; ++member) {
          const In term = *reinterpret_cast<const In*>(in + member * count + i);
          sum = {sum.a + widen(term.a), sum.b + widen(term.b), sum.c + widen(term.c), sum.d + widen(term.d)};
        }
        Out result;
        store(result.a, sum.a);
        store(result.b, sum.b);
        store(result.c, sum.c);
        store(result.d, sum.d);
        *reinterpret_cast<Out*>(out + i) = result;
      }
    });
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

  int64_t blocks() const { return blocks_of_lanes(count); }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    each_index(lanes, block, count, [&](int64_t i) {
      write(lanes, to + i, static_cast<double>((read(lanes, bits + i / 64) >> (i % 64)) & 1U));
    });
  }
};

/// Decides the step from what all ranks agreed on: the gradients' sum of squares, and for each tensor how
/// many ranks have a gradient. `holders` is the sum of the latter. The count of zeros follows `present`.
struct Decide {
  const double* squares;
  const double* present;
  const double* holders;
  const GroupControl* groups;
  const TensorMemory* memory;
  TensorControl* tensors;
  TensorControl* parts;  // for the parts that get AdamW, or null
  StepOutcome* outcome;
  int64_t count;
  double to_mean;
  double max_norm;
  double overflow_norm;  // after clipping

  int64_t blocks() const { return blocks_of_lanes(count); }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    const double norm = sqrt(read(lanes, squares)) * to_mean;
    const double clip =
        max_norm > 0 && norm + 1e-6 > max_norm ? max_norm / (norm + 1e-6) : 1;  // as PyTorch does
    const bool finite = norm * clip < overflow_norm;
    if (block == 0 && lanes.index == 0)
      write(lanes, outcome,
            StepOutcome{norm, finite ? 0 : 1, read(lanes, holders) == 0 ? 1 : 0,
                        static_cast<int64_t>(read(lanes, present + count))});
    each_index(lanes, block, count, [&](int64_t t) {
      TensorControl c = read(lanes, input(tensors + t));
      float* const kept_step = read(lanes, &memory[t].step);
      if (kept_step != nullptr) c.step = static_cast<int64_t>(read(lanes, input(kept_step)));
      c.active = finite && read(lanes, present + t) > 0 ? 1 : 0;
      c.step += c.active;
      if (kept_step != nullptr) write(lanes, kept_step, static_cast<float>(c.step));
      c.gradient_scale = static_cast<float>(to_mean * clip);
      write(lanes, tensors + t, under_group(lanes, c));
      if (parts == nullptr) return;
      c.group = read(lanes, input(&parts[t].group));
      write(lanes, parts + t, under_group(lanes, c));
    });
  }

  template <class Lanes>
  CANZONA_HD TensorControl under_group(const Lanes& lanes, TensorControl c) const {
    const GroupControl group = read(lanes, groups + c.group);
    c.lion = static_cast<int>(group.lion);
    c.cautious = static_cast<int>(group.cautious);
    c.nesterov = static_cast<int>(group.nesterov);
    const double given_lr = group.lr_address != nullptr ? read(lanes, group.lr_address) : group.lr;
    const double lr = c.step > group.idle_steps ? given_lr : 0;
    const auto step = static_cast<double>(c.step > 0 ? c.step : 1);
    c.lr = static_cast<float>(lr);
    c.decay = static_cast<float>(1 - lr * group.weight_decay);
    c.beta1 = static_cast<float>(group.beta1);
    c.beta2 = static_cast<float>(group.beta2);
    c.one_minus_beta1 = static_cast<float>(1 - group.beta1);
    c.one_minus_beta2 = static_cast<float>(1 - group.beta2);
    c.eps = static_cast<float>(group.eps);
    c.first_correction = static_cast<float>(1 / (1 - pow(group.beta1, step)));
    c.second_correction = static_cast<float>(1 / sqrt(1 - pow(group.beta2, step)));
    return c;
  }
};

/// Packs, unpacks and converts, times `gain`. With `controls`, also scales gradients, and zeroes those of
/// idle tensors.
struct CopyTiles {
  Tiles<CopyTile> tiles;
  const TensorControl* controls;
  float gain = 1;

  int64_t blocks() const { return tiles.count; }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    const CopyTile tile = read(lanes, tiles.first + block);
    const bool keep = controls == nullptr || read(lanes, &controls[tile.tensor].active) != 0;
    const float scale =
        controls == nullptr ? gain : gain * read(lanes, &controls[tile.tensor].gradient_scale);
    if (keep && scale == 1 && tile.from.address == tile.to.address) return;
    const auto body = [=](auto in, auto& out) { store(out, keep ? widen(in) * scale : 0.0F); };
    tile.from.visit([&](auto* from) {
      tile.to.visit([&](auto* to) {
        for (int row = 0; row < tile.rows; ++row)
          each(lanes, tile.cols, body, input(from + row * tile.from_stride), to + row * tile.to_stride);
      });
    });
  }
};

/// Under hyperball, what takes the place of a tensor's `decay` and `lr` for one of its matrices.
struct BallFactors {
  float decay, lr;
};

struct ApplyDirections {
  Tiles<ApplyTile> tiles;
  Tensors tensors;
  const BallFactors* balls;
  float gain = 1;  // of the directions

  int64_t blocks() const { return tiles.count; }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    const ApplyTile tile = read(lanes, tiles.first + block);
    const TensorControl c = read(lanes, tensors.controls + tile.tensor);
    if (c.active == 0) return;
    const Weights weights = read(lanes, &tensors.memory[tile.tensor].weights) + tile.to;
    const BallFactors f = tile.ball < 0 ? BallFactors{c.decay, c.lr} : read(lanes, balls + tile.ball);
    const float opposed_decay = c.cautious != 0 ? 1 : f.decay;
    const float scale = gain;
    const auto body = [=](float weight, auto direction) {
      const float d = scale * widen(direction);
      return (d * weight < 0 ? opposed_decay : f.decay) * weight - f.lr * d;
    };
    tile.from.visit([&](auto* from) {
      for (int row = 0; row < tile.rows; ++row)
        (weights + row * tile.to_stride).update(lanes, tile.cols, body, input(from + row * tile.from_stride));
    });
  }
};

/// Or Lion, which leaves the second moment alone.
struct AdamW {
  Tiles<OwnedTile> tiles;
  Tensors tensors;
  const int64_t* part_moments = nullptr;  // for tiles of parts: where each one's moments start

  int64_t blocks() const { return tiles.count; }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    const OwnedTile tile = read(lanes, tiles.first + block);
    const TensorControl c = read(lanes, tensors.controls + tile.tensor);
    if (c.active == 0) return;
    const auto body = [=](float weight, auto summed, float& m, float& v) {
      const float g = widen(summed) * c.gradient_scale;
      m = c.beta1 * m + c.one_minus_beta1 * g;
      v = c.beta2 * v + c.one_minus_beta2 * g * g;
      const float denominator = sqrtf(v) * c.second_correction + c.eps;
      return c.decay * weight - c.lr * c.first_correction * m / (denominator > 0 ? denominator : 1);
    };
    const auto lion = [=](float weight, auto summed, float& m) {
      const float g = widen(summed) * c.gradient_scale;
      const float mixture = c.beta1 * m + c.one_minus_beta1 * g;
      m = c.beta2 * m + c.one_minus_beta2 * g;
      return c.decay * weight - (mixture > 0 ? c.lr : (mixture < 0 ? -c.lr : 0));
    };
    const TensorMemory memory = read(lanes, tensors.memory + tile.tensor);
    const int64_t at = part_moments != nullptr ? read(lanes, part_moments + block) : tile.at;
    float* const second = part_moments != nullptr ? memory.part_second_moment : memory.second_moment;
    const Weights weights = memory.weights + tile.at;
    memory.with_gradient(tile.at, [&](auto* gradient) {
      if (c.lion != 0) return weights.update(lanes, tile.count, lion, gradient, memory.first_moment + at);
      weights.update(lanes, tile.count, body, gradient, memory.first_moment + at, second + at);
    });
  }
};

/// Makes master weights and parameters agree, one way or the other.
struct SyncWeights {
  Tiles<OwnedTile> tiles;
  const TensorMemory* memory;
  bool master_wins;

  int64_t blocks() const { return tiles.count; }
  template <class Lanes>
  CANZONA_HD void operator()(int64_t block, const Lanes& lanes) const {
    const OwnedTile tile = read(lanes, tiles.first + block);
    const Weights weights = read(lanes, &memory[tile.tensor].weights) + tile.at;
    if (weights.parameters == nullptr || weights.master == nullptr) return;
    const bool wins = master_wins;
    const auto body = [=](float& weight, Bf16& parameter) {
      weight = wins ? weight : Weights::value(weight, parameter);
      store(parameter, weight);
    };
    each(lanes, tile.count, body, weights.master, weights.parameters);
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
