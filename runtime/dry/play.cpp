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
  ParameterGroups& groups = options.groups;
  groups.all = {{plan.options.optimizer, plan.settings, options.optimizer->idle_steps(plan.settings)},
                {"adamw", complete_settings("adamw", {})}};
  for (const Tensor& tensor : plan.manifest.tensors) {
    groups.of_tensors.push_back(tensor.update == Update::kMatrix ? 0 : 1);
    if (tensor.has_elementwise_parts()) groups.of_parts.resize(plan.manifest.tensors.size(), 1);
  }
  return options;
}

/// Stands for the trainer's next pass. It has only the products with the matrices, and one expert for each
/// token.
void play_forward(Engine& engine, DryDevice& device, int64_t tokens) {
  const RankLayout& layout = engine.layout();
  for (int t = 0; t < count_of(layout.tensors); ++t) {
    if (!layout.holds(t)) continue;
    engine.await_parameters(t);
    const Tensor& tensor = layout.tensor(t);
    if (tensor.update != Update::kMatrix) continue;
    const double share =
        tensor.experts > 0 ? static_cast<double>(layout.plan->topology.ep) / tensor.experts : 1;
    const double flops =
        2 * share * static_cast<double>(tokens) * static_cast<double>(layout.tensors[t].numel);
    const Phase phase(device, "forward");
    device.record_work("forward: " + tensor.name,
                       {.product_seconds = flops / device.hardware().flops_per_second});
  }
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
  const int64_t before =
      round_up(std::max<int64_t>(start, 2), period) + engine.optimizer().idle_steps(plan->settings) - 1;
  engine.controls().set_steps(std::vector(layout->tensors.size(), before));
  Played played;
  for (int kind = 0; kind < (period > 1 ? 2 : 1); ++kind) {
    engine.step({});
    play_forward(engine, device, options.tokens);
    played.steps.push_back(device.take_recording());
  }
  played.state_bytes = engine.session().state_bytes();
  played.scratch_bytes = engine.session().scratch_bytes();
  played.device_bytes = device.held_bytes();
  return played;
}

}  // namespace canzona::dry
