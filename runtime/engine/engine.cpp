#include "runtime/engine/engine.h"

#include <algorithm>
#include <cmath>

#include "schemas/checksum.h"

namespace canzona {

Engine::Engine(std::shared_ptr<const RankLayout> layout, Backend backend, Tracer tracer,
               const std::function<EngineOptions()>& make_options)
    : layout_(std::move(layout)), session_(std::move(backend), layout_->groups, tracer) {
  require_equal(layout_->plan->hash, "plans");
  session_.together("start-up", [&] { build(make_options()); });
  require_equal(fmt::format("{} parameters, {}-byte wire", name_of(layout_->dtype), bytes_of(flat_.wire)),
                "data types");
  session_.connect_groups();
}

void Engine::require_equal(const std::string& text, std::string_view what) {
  std::vector<double> digests(layout_->groups.size(CANZONA_WORLD));
  const auto mine = static_cast<double>(checksum_of(text) >> 12);  // what a double holds exactly
  digests[layout_->rank()] = mine;
  digests = session_.add_up(std::move(digests), fmt::format("comparison of {}", what));
  const auto other = std::ranges::find_if(digests, [&](double digest) { return digest != mine; });
  if (other != digests.end())
    reject("ranks {} and {} have different {} (here: {})", layout_->rank(), other - digests.begin(), what,
           text);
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
  traffic_.emplace(session_, *layout_, flat_);
  owned_.emplace(session_, *layout_, flat_);
  controls_.emplace(session_, *layout_, std::move(options.groups), std::move(options.tensor_groups),
                    owned_->all_tiles());
  schedule_ = schedule_matrices(session_, *layout_, flat_, *owned_, *controls_, *optimizer_);
  state_ = std::move(schedule_.state);
  owned_->list(state_);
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
  traffic_->mark(source, present);
  if (!present) controls_->mark_absent(source);
}

void Engine::resume_accumulation() {
  traffic_->finish_reductions();
  traffic_->zero_foreign_slices();
  controls_->forget_absences();
}

void Engine::step(const StepOptions& options) {
  const auto [max_norm, loss_scale, reduced] = options;
  if (!(max_norm >= 0)) reject("max_gradient_norm is {}; it must not be negative", max_norm);
  if (!(loss_scale > 0) || std::isinf(loss_scale))
    reject("loss_scale is {}; it must be positive and finite", loss_scale);
  if (reduced && traffic_->any_ready())
    fail(Fault::kOrder,
         "gradients_reduced is set, but a gradient was marked ready, which starts a reduction");
  const Session::Phase whole(session_, "step");
  Device& device = session_.device();
  {
    const Session::Phase phase(session_, "reduce");
    traffic_->await_gathers();
    if (reduced) {
      traffic_->forget_marks();
    } else {
      traffic_->finish_reductions();
    }
    traffic_->reduce_tied();
  }
  {
    const Session::Phase phase(session_, "norm");
    controls_->decide(options, optimizer_->overflow_norm());
  }
  {
    const Session::Phase phase(session_, "adamw");
    device.launch(AdamW{owned_->elementwise_tiles(), controls_->device()});
  }
  update_matrices(schedule_, session_, *controls_, *optimizer_);
  const Session::Phase phase(session_, "gather");
  traffic_->start_gathers();
  device.zero(flat_.gradients, 4 * layout_->gradient_numel);
  ++steps;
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
  session_.device().launch(SyncWeights{owned_->all_tiles(), false});
}

void Engine::publish() {
  session_.device().launch(SyncWeights{owned_->all_tiles(), true});
  traffic_->start_gathers();
}

}  // namespace canzona
