#pragma once

// What an optimizer is to the engine: computations on a Device. The engine moves all data.

#include <string>
#include <vector>

#include "runtime/device/device.h"
#include "schemas/geometry.h"

namespace canzona {

struct HostedMatrix {
  MatrixRef ref;
  int tensor;
  std::string name;
  const TensorControl* control;  // a copy on the host, current only if the optimizer reads_controls()
};

/// Matrices of one shape and one parameter group. Their states lie end to end.
struct Batch {
  int64_t rows = 0;
  int64_t cols = 0;
  int group = 0;
  std::string label;
  std::vector<HostedMatrix> matrices;
  const MatrixRef* refs = nullptr;  // the same, in device memory
  int64_t state_stride = 0;         // floats from one matrix's state to the next
  View directions{};                // if the optimizer's are in 16 bits
};

/// One fp32 array of a matrix's state. A matrix's arrays lie end to end, and start as zeros.
struct StateField {
  enum Place {
    kApart,      // it belongs to the matrix as a whole
    kByElement,  // it has a value for each element
    kByTile,     // it belongs to the tile at `row` and `col`, which its stored name ends with
  };
  std::string name;
  int64_t rows, cols;
  Place place = kApart;
  /// An axis of the matrix along which the array has a single entry. Shards that cut it each have a copy.
  Axis constant_along = Axis::kNone;
  int64_t row = 0, col = 0;

  /// For a matrix that is itself a tile, with its corner there.
  std::string stored_name(int64_t top = 0, int64_t left = 0) const {
    return place == kByTile ? fmt::format("{}_{}_{}", name, top + row, left + col) : name;
  }
};

struct Needs {
  int64_t scratch_bytes = 0;
  int64_t factor_side = 0;  // of the largest factorisation
  int64_t factor_batch = 1;
  int workers = 1;  // that may each run one
};

struct Context {
  Device& device;
  const Settings& settings;
  void* scratch;                                 // holds nothing from one call to the next
  const std::function<void(std::string)>& warn;  // from any thread

  double number(std::string_view name) const { return number_of(settings, name); }
};

/// Data that the engine moves between two stages of a shared matrix, through a port on each rank.
struct Exchange {
  enum Kind {
    kSum,       // of doubles: every port ends with the sum
    kToHost,    // of fp32: the host's port does
    kFromHost,  // every port ends with what the host's had
  };
  Kind kind;
  int64_t count;
  Scalar type = Scalar::kFp32;
};

/// This rank's part of a shared matrix: some of its rows, or of its columns, one after another.
struct Shard {
  int64_t rows, cols;  // of the whole
  Axis cut;
  int64_t length;  // along `cut`; may be 0
  int runs;
  bool is_host;
  MatrixRef ref{};
  const MatrixRef* device_ref = nullptr;
  void* memory = nullptr;    // lasts from its first stage to its last
  std::vector<void*> ports;  // for each exchange
  View directions{};         // as in a Batch

  int64_t own_rows() const { return cut == Axis::kRows ? length : rows; }
  int64_t own_cols() const { return cut == Axis::kCols ? length : cols; }
};

/// The update of a shared matrix. All ranks of the group run every stage. Shards with the same settings and
/// runs have the same stages and kinds of exchange, so they can travel together.
class Stages {
 public:
  static constexpr int kNoExchange = -1;
  struct Memory {
    int64_t own_bytes, scratch_bytes;
  };

  virtual ~Stages() = default;
  virtual std::vector<Exchange> exchanges(const Shard& shard, const Settings& settings,
                                          const DeviceTraits& traits) const = 0;
  virtual Memory memory(const Shard& shard, const Settings& settings, const DeviceTraits& traits) const = 0;
  virtual Outline outline(const Shard& shard, const Settings& settings, const DeviceTraits& traits) const = 0;
  /// Returns the exchange that must follow. The last stage leaves the direction.
  virtual int run(int stage, const Shard& shard, const Context& context) const = 0;
};

/// The element-wise start of an update, which each rank runs on its own shards, with state of their shape.
/// What it writes takes the place of the gradient in the rest of the update.
class Intake {
 public:
  static constexpr int kSums = 2;  // for each matrix, over all its shards

  virtual ~Intake() = default;
  virtual std::string field() const = 0;
  /// The narrowest type that costs the update no accuracy.
  virtual Scalar type(const Settings& settings, const DeviceTraits& traits) const = 0;
  /// Updates the state, and leaves each of the sums for all tiles in turn.
  virtual void absorb(Device& device, Tiles<IntakeTile> tiles, Tensors tensors, double* sums) const = 0;
  virtual void write(Device& device, Tiles<IntakeTile> tiles, Tensors tensors,
                     const double* totals) const = 0;
};

/// For optimizers that keep sums of squared gradients in fp32: a million steps at this norm still fit.
constexpr double kFactorOverflowNorm = 1e16;

/// A matrix optimizer. The engine applies W = (1 - lr x weight_decay) W - lr x D for the direction D that it
/// gives, or the variant that a setting "weight_decay_mode" names.
class Optimizer {
 public:
  virtual ~Optimizer() = default;
  virtual std::vector<StateField> state(int64_t rows, int64_t cols, const Settings& settings) const = 0;
  virtual Needs needs(const Batch& batch, const Settings& settings, const DeviceTraits& traits) const = 0;
  /// Replaces each gradient by its direction. The state of a tensor that is not active must not change.
  virtual void update(const Batch& batch, const Context& context) const = 0;
  /// fp32 directions take the gradients' place. For any other type, batches and shards have room for them.
  virtual Scalar direction_type(const Settings& /*settings*/, const DeviceTraits& /*traits*/) const {
    return Scalar::kFp32;
  }
  /// What the engine multiplies those by, for a matrix of this shape.
  virtual float direction_gain(int64_t /*rows*/, int64_t /*cols*/, const Settings& /*settings*/,
                               const DeviceTraits& /*traits*/) const {
    return 1;
  }
  /// If so, it is given the sums over the replicas, which may hold anything for a tensor that is not active,
  /// and applies the gradient_scale itself.
  virtual bool scales_gradients() const { return false; }
  /// Null if it cannot share a matrix.
  virtual const Stages* stages() const { return nullptr; }
  /// The same optimizer for tensors that stay in place, or null if its state is not element-wise enough.
  virtual std::unique_ptr<Optimizer> in_place() const { return nullptr; }
  /// Of such an optimizer. Its state() has only the rest, with at most a value for each row or column.
  virtual const Intake* intake() const { return nullptr; }

  /// Whether it decides on the host, for which the engine must wait for the device once in a step.
  virtual bool reads_controls() const { return true; }
  /// A tensor's first steps that only gather statistics.
  virtual int idle_steps(const Settings& /*settings*/) const { return 0; }
  /// A step is skipped, as for inf, if the clipped global gradient norm reaches this.
  virtual double overflow_norm() const { return 1e300; }
};

/// Null if there is no built-in optimizer of this name.
std::unique_ptr<Optimizer> make_optimizer(std::string_view name);
std::unique_ptr<Optimizer> make_muon();
std::unique_ptr<Optimizer> make_shampoo();
std::unique_ptr<Optimizer> make_soap();
std::unique_ptr<Optimizer> make_callback_optimizer(const canzona_optimizer& callbacks);

}  // namespace canzona
