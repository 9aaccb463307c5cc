#pragma once

#include <string>
#include <vector>

#include "runtime/engine/controls.h"

namespace canzona {

struct HostedMatrix {
  MatrixRef ref;
  int tensor;
  std::string name;
};

/// Matrices of one shape and one parameter group.
struct Batch {
  int64_t rows = 0;
  int64_t cols = 0;
  int group = 0;
  std::string label;
  std::vector<HostedMatrix> matrices;
  const MatrixRef* refs = nullptr;  // the same, in device memory
};

/// One fp32 array of a matrix's state. A matrix's arrays lie end to end, and start as zeros.
struct StateField {
  std::string name;
  int64_t rows, cols;
};

struct Needs {
  int64_t scratch_bytes = 0;
  int64_t factor_side = 0;  // of the largest factorisation
  int workers = 1;          // that may each run one
};

/// For optimizers that keep sums of squared gradients in fp32: a million steps at this norm still fit.
constexpr double kFactorOverflowNorm = 1e16;

struct Workbench {
  Session& session;
  Controls& controls;
  const Settings& settings;
  void* scratch;

  Device& device() const { return session.device(); }
  float value(std::string_view name) const { return static_cast<float>(number_of(settings, name)); }
};

/// A matrix optimizer. The engine applies W = (1 - lr x weight_decay) W - lr x D for the direction D that it
/// gives.
class Optimizer {
 public:
  virtual ~Optimizer() = default;
  virtual std::vector<StateField> state(int64_t rows, int64_t cols, const Settings& settings) const = 0;
  virtual Needs needs(const Batch& batch, const Settings& settings, const DeviceTraits& traits) const = 0;
  /// A tensor's first steps that only gather statistics.
  virtual int idle_steps() const { return 0; }
  /// A step is skipped, as for inf, if the clipped global gradient norm reaches this.
  virtual double overflow_norm() const { return 1e300; }
  /// Replaces each gradient by its direction. The state of a tensor that is not active must not change.
  virtual void update(const Batch& batch, const Workbench& bench) const = 0;
};

/// Null if there is no built-in optimizer of this name.
std::unique_ptr<Optimizer> make_optimizer(std::string_view name);
std::unique_ptr<Optimizer> make_muon();
std::unique_ptr<Optimizer> make_shampoo();
std::unique_ptr<Optimizer> make_soap();
std::unique_ptr<Optimizer> make_callback_optimizer(const canzona_optimizer& callbacks);

}  // namespace canzona
