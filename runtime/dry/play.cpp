#include "runtime/dry/play.h"

#include "runtime/dry/dry_backend.h"
#include "runtime/engine/engine.h"

namespace canzona::dry {
namespace {

/// In place of a trainer's own optimizer, of which only the costs in the plan are known.
class CostedOptimizer final : public Optimizer {
 public:
  CostedOptimizer(const Plan& plan, DryDevice& device) : plan_(plan), device_(device) {}

  std::vector<StateField> state(int64_t rows, int64_t cols, const Settings& /*settings*/) const override {
    return {{"state", plan_.costs.at({rows, cols}).state_bytes / 4, 1}};
  }
  Needs needs(const Batch& /*batch*/, const Settings& /*settings*/,
              const DeviceTraits& /*traits*/) const override {
    return {};
  }
  void update(const Batch& batch, const Context& /*context*/) const override {
    for (const HostedMatrix& matrix : batch.matrices) {
      const Cost cost = plan_.cost(matrix.tensor, {.rows = batch.rows, .cols = batch.cols});
      const auto flops = static_cast<double>(cost.work);
      device_.record_work(
          matrix.name,
          {.product_flops = flops,
           .launches = 1,
           .product_seconds = cost.nanoseconds > 0 ? 1e-9 * static_cast<double>(cost.nanoseconds)
                                                   : flops / device_.hardware().flops_per_second});
    }
  }

 private:
  const Plan& plan_;
  DryDevice& device_;
};

EngineOptions engine_options(const Plan& plan, const PlayOptions& given, DryDevice& device) {
  EngineOptions options{.optimizer = make_optimizer(plan.options.optimizer),
                        .flat = {.wire = given.wire, .tp_wire = given.tp_wire},
                        .gathers_ahead = given.gathers_ahead};
  if (!options.optimizer) options.optimizer = std::make_unique<CostedOptimizer>(plan, device);
  options.groups = {{plan.options.optimizer, plan.settings, options.optimizer->idle_steps()},
                    {"adamw", complete_settings("adamw", {})}};
  for (const Tensor& tensor : plan.manifest.tensors)
    options.tensor_groups.push_back(tensor.update == Update::kMatrix ? 0 : 1);
  return options;
}

}  // namespace

Played play(const std::shared_ptr<const Plan>& plan, int rank, const PlayOptions& options) {
  const auto layout = std::make_shared<const RankLayout>(plan, rank, options.dtype);
  auto owned = std::make_unique<DryDevice>(plan->options.hardware, plan->options.processor);
  DryDevice& device = *owned;
  Engine engine({layout,
                 {std::move(owned), make_dry_communicator(device, layout->groups)},
                 Log(),
                 CANZONA_DEFAULT_TIMEOUT_SECONDS,
                 [&] { return engine_options(*plan, options, device); }});
  device.take_recording();  // of start-up

  // The next step is past all that only the first ones do, and ends a period.
  const int64_t period = refresh_period(plan->settings);
  const bool waits = plan->settings.contains("start_preconditioning_step");
  const auto start =
      static_cast<int64_t>(waits ? number_of(plan->settings, "start_preconditioning_step") : 0);
  const int64_t before = round_up(std::max<int64_t>(start, 2), period) + engine.optimizer().idle_steps() - 1;
  engine.controls().set_steps(std::vector(layout->tensors.size(), before));
  Played played;
  for (int kind = 0; kind < (period > 1 ? 2 : 1); ++kind) {
    engine.step({});
    engine.await_parameters(-1);
    played.steps.push_back(device.take_recording());
  }
  played.state_bytes = engine.session().bytes(Session::Use::kState);
  played.scratch_bytes = engine.session().bytes(Session::Use::kScratch) + device.workspace_bytes();
  played.device_bytes = device.held_bytes();
  return played;
}

}  // namespace canzona::dry
