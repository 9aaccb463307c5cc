#include "runtime/optimizers/optimizer.h"

namespace canzona {
namespace {

class CallbackOptimizer final : public Optimizer {
 public:
  explicit CallbackOptimizer(const canzona_optimizer& callbacks) : callbacks_(callbacks) {}

  std::vector<StateField> state(int64_t rows, int64_t cols, const Settings& /*settings*/) const override {
    const int64_t floats =
        callbacks_.state_floats != nullptr ? callbacks_.state_floats(callbacks_.user, rows, cols) : 0;
    if (floats < 0 || floats > kMaxElements)
      reject("state_floats is {} for a {} x {} matrix", floats, rows, cols);
    if (floats == 0) return {};
    return {{"state", floats, 1}};
  }

  Needs needs(const Batch& /*batch*/, const Settings& /*settings*/,
              const DeviceTraits& /*traits*/) const override {
    return {};
  }

  void update(const Batch& batch, const Context& context) const override {
    for (const HostedMatrix& matrix : batch.matrices) {
      const TensorControl& control = *matrix.control;
      if (control.active == 0) continue;
      const canzona_update update{sizeof update,   matrix.tensor,    batch.rows,   batch.cols,
                                  matrix.ref.data, matrix.ref.state, control.step, context.device.stream()};
      if (const char* failure = callbacks_.update(callbacks_.user, &update)) {
        fail(Fault::kDevice, "the optimizer failed on \"{}\": {}", matrix.name, failure);
      }
    }
  }

 private:
  canzona_optimizer callbacks_;
};

}  // namespace

std::unique_ptr<Optimizer> make_callback_optimizer(const canzona_optimizer& callbacks) {
  if (callbacks.name == nullptr || callbacks.update == nullptr)
    reject("an optimizer needs a name and an update function");
  return std::make_unique<CallbackOptimizer>(callbacks);
}

}  // namespace canzona
