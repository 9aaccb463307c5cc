#include "runtime/engine/engine.h"

#include <algorithm>
#include <cmath>
#include <set>

#include "runtime/device/grow.h"

namespace canzona {

Engine::Engine(EngineSetup setup) : EngineCore(setup) {
  session_.together("start-up", [&] { build(setup.make_options()); });
  if (session_.add_up({holdings_->uses_hyperball() ? 1.0 : 0.0}, "start-up")[0] > 0)
    session_.together("start-up", [&] { holdings_->prepare_hyperball(); });
  connect(flat_.wire, flat_.tp_wire);
  const auto size = [](int64_t bytes) { return format_bytes(static_cast<double>(bytes)); };
  session_.log(LogLevel::kInfo, "memory: {} of parameters, {} of gradients, {} of state, {} of scratch",
               size(layout_->parameter_bytes), size(4 * layout_->gradient_numel),
               size(session_.bytes(Session::Use::kState)),
               size(session_.bytes(Session::Use::kScratch) + session_.device().workspace_bytes()));
}

void Engine::build(EngineOptions options) {
  optimizer_ = std::move(options.optimizer);
  flat_ = options.flat;
  if (flat_.parameters == nullptr)
    flat_.parameters = session_.allocate<char>(layout_->parameter_bytes, Session::Use::kBuffer);
  if (flat_.gradients == nullptr)
    flat_.gradients =
        static_cast<float*>(session_.allocate_bytes(4 * layout_->gradient_numel, Session::Use::kBuffer));
  session_.device().zero(flat_.gradients, 4 * layout_->gradient_numel);
  traffic_.emplace(session_, *layout_, flat_, options.gathers_ahead);
  table_.emplace(session_, *layout_, true);
  table_->set(allocate_slices(session_, *layout_, flat_));
  controls_.emplace(session_, *layout_, std::move(options.groups), std::move(options.tensor_groups), *table_);
  holdings_.emplace(session_, *layout_, *controls_, flat_);
  schedule_matrices(schedule_, *holdings_, *optimizer_);
  state_ = std::move(holdings_->state);
  table_->list(state_);
  session_.device().finish();
}

int Engine::source_of(int tensor) const {
  if (tensor < 0 || tensor >= count_of(layout_->tensors))
    reject("there is no tensor {}; the plan has {}", tensor, layout_->tensors.size());
  if (layout_->tensors[tensor].bucket < 0)
    reject("\"{}\" is frozen, or not on this rank", printable(layout_->tensor(tensor).name));
  return layout_->tensors[tensor].source;
}

void Engine::mark(int tensor, bool present) {
  const int source = source_of(tensor);
  if (is_summed_)
    fail(Fault::kOrder,
         "the gradients have been reduced; call canzona_resume_accumulation before adding to them");
  traffic_->mark(source, present);
  if (!present) controls_->mark_absent(source);
}

void Engine::reduce_gradients() {
  if (!std::exchange(is_summed_, true)) traffic_->finish_reductions();
  controls_->forget_absences();
}

void Engine::resume_accumulation() {
  reduce_gradients();
  traffic_->zero_foreign_slices();
  is_summed_ = false;
}

void Engine::step(const StepOptions& options) {
  const auto [max_norm, loss_scale, reduced] = options;
  if (!(max_norm >= 0)) reject("max_gradient_norm is {}; it must not be negative", max_norm);
  if (!(loss_scale > 0) || std::isinf(loss_scale))
    reject("loss_scale is {}; it must be positive and finite", loss_scale);
  if (reduced && traffic_->any_ready())
    fail(Fault::kOrder,
         "gradients_reduced is set, but a gradient was marked ready, which starts a reduction");
  session_.log(LogLevel::kDebug, "step {}", steps + 1);
  const Phase whole(session_.device(), "step");
  Device& device = session_.device();
  {
    const Phase phase(device, "reduce");
    traffic_->await_gathers();
    if (std::exchange(is_summed_, false) || reduced) {
      traffic_->forget_marks();
    } else {
      traffic_->finish_reductions();
    }
    traffic_->reduce_tied();
  }
  {
    const Phase phase(device, "norm");
    controls_->measure();
    controls_->decide(options, optimizer_->overflow_norm());
  }
  update(*holdings_);
  holdings_->apply_hyperball();
  const Phase phase(device, "gather");
  traffic_->start_gathers();
  device.zero(flat_.gradients, 4 * layout_->gradient_numel);
}

void Engine::await_parameters(int tensor) {
  if (tensor == -1) {
    traffic_->await_gathers();
  } else {
    traffic_->await_gather(layout_->tensors[source_of(tensor)].bucket);
  }
}

void Engine::settle(std::string_view action) {
  if (traffic_->any_marked())
    fail(Fault::kOrder, "cannot {} after a gradient has been marked; take the step first", action);
  traffic_->await_gathers();
}

void Engine::adopt_parameters() {
  session_.device().launch(SyncWeights{table_->all_tiles(), table_->device(), false});
}

void Engine::list_state() {
  settle("list the state");
  adopt_parameters();
}

void Engine::scale_rows(std::span<const int> tensors, std::span<const std::span<const float>> factors) {
  std::map<int, int64_t> first_factor;
  std::set<int> buckets;
  std::vector<float> all;
  for (size_t i = 0; i < tensors.size(); ++i) {
    const int tensor = source_of(tensors[i]);
    const std::string name = printable(layout_->tensor(tensor).name);
    const int64_t rows = total_size(layout_->sharded(tensor).whole().rows);
    if (std::ssize(factors[i]) != rows)
      reject("\"{}\" has {} rows, but there are {} factors", name, rows, factors[i].size());
    if (!std::ranges::all_of(factors[i], [](float factor) { return std::isfinite(factor); }))
      reject("a factor for \"{}\" is not finite", name);
    if (layout_->buckets[layout_->tensors[tensor].bucket].buffer->tied)
      reject("\"{}\" is tied across pipeline stages, so its rows cannot be scaled", name);
    if (!first_factor.emplace(tensor, std::ssize(all)).second) reject("\"{}\" is listed twice", name);
    all.insert(all.end(), factors[i].begin(), factors[i].end());
    buckets.insert(layout_->tensors[tensor].bucket);
  }
  settle("scale rows");
  Device& device = session_.device();
  grow(device, row_factors_, 4 * std::ssize(all));
  device.upload(row_factors_.get(), all.data(), 4 * std::ssize(all));
  for (const StateEntry& entry : state_) {
    const auto first = first_factor.find(entry.tensor);
    if (first == first_factor.end() || entry.field != "master") continue;
    device.launch(ScaleRows{{entry.data, entry.parameters},
                            entry.rows,
                            entry.cols,
                            entry.stride,
                            row_factors_.get<float>() + first->second + entry.row});
  }
  traffic_->start_gathers([&](int bucket) { return buckets.contains(bucket); });
}

void Engine::publish() {
  session_.device().launch(SyncWeights{table_->all_tiles(), table_->device(), true});
  traffic_->start_gathers();
}

}  // namespace canzona
