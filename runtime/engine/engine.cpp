#include "runtime/engine/engine.h"

#include <algorithm>
#include <cmath>
#include <set>

#include "runtime/device/grow.h"
#include "schemas/support/checksum.h"

namespace canzona {

Engine::Engine(std::shared_ptr<const RankLayout> layout, Backend backend, Log log, double timeout_seconds,
               const std::function<EngineOptions()>& make_options)
    : layout_(std::move(layout)),
      session_(std::move(backend), layout_->groups, std::move(log), timeout_seconds),
      hyperball_(session_, *layout_) {
  const Plan& plan = *layout_->plan;
  if (session_.log.shows(LogLevel::kInfo)) {
    session_.log(LogLevel::kInfo, "plan {}: {}, {}", plan.hash, describe(plan.topology),
                 printable(plan.options.optimizer));
    session_.log(LogLevel::kInfo, "{}", session_.describe());
  }
  require_equal(plan.hash, "plans");
  session_.together("start-up", [&] { build(make_options()); });
  require_equal(fmt::format("{} parameters, {}-byte wire, {}-byte TP wire", name_of(layout_->dtype),
                            bytes_of(flat_.wire), bytes_of(flat_.tp_wire)),
                "data types");
  require_equal(schedule_.shared_terms, "settings or precisions for their shared matrices", CANZONA_TENSOR);
  if (session_.add_up({hyperball_.is_used() ? 1.0 : 0.0}, "start-up")[0] > 0)
    session_.together("start-up", [&] { hyperball_.prepare(); });
  session_.connect_groups();
  session_.rehearse();
  const auto size = [](int64_t bytes) { return format_bytes(static_cast<double>(bytes)); };
  session_.log(LogLevel::kInfo, "memory: {} of parameters, {} of gradients, {} of state, {} of scratch",
               size(layout_->parameter_bytes), size(4 * layout_->gradient_numel),
               size(session_.bytes(Session::Use::kState)),
               size(session_.bytes(Session::Use::kScratch) + session_.device().workspace_bytes()));
}

/// A host group is a run of consecutive ranks, as the world is.
void Engine::require_equal(const std::string& text, std::string_view what, canzona_group group) {
  std::vector<double> digests(layout_->groups.size(CANZONA_WORLD));
  digests[layout_->rank()] = static_cast<double>(checksum_of(text) >> 12);  // what a double holds exactly
  digests = session_.add_up(std::move(digests), fmt::format("comparison of {}", what));
  const int size = layout_->groups.size(group);
  for (int rank = 0; rank < count_of(digests); ++rank) {
    if (const int first = rank / size * size; digests[rank] != digests[first])
      reject("ranks {} and {} have different {} (here: {:.200})", first, rank, what, text);
  }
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
  owned_.emplace(session_, *layout_, flat_);
  controls_.emplace(session_, *layout_, std::move(options.groups), std::move(options.tensor_groups),
                    owned_->all_tiles());
  const Resources resources{session_, *layout_, flat_, *owned_, *controls_, hyperball_, state_};
  schedule_hosted(schedule_, resources, *optimizer_);
  schedule_shared(schedule_, resources, *optimizer_);
  schedule_.scratch = session_.allocate_bytes(schedule_.scratch_bytes, Session::Use::kScratch);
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
  session_.log(LogLevel::kDebug, "step {}", steps + 1);
  const Phase whole(session_.device(), "step");
  Device& device = session_.device();
  {
    const Phase phase(device, "reduce");
    traffic_->await_gathers();
    if (reduced) {
      traffic_->forget_marks();
    } else {
      traffic_->finish_reductions();
    }
    traffic_->reduce_tied();
  }
  {
    const Phase phase(device, "norm");
    controls_->decide(options, optimizer_->overflow_norm());
  }
  {
    const Phase phase(device, "adamw");
    device.launch(AdamW{owned_->elementwise_tiles(), controls_->device()});
  }
  update_matrices(schedule_, session_, *controls_, *optimizer_);
  hyperball_.run(*controls_, *owned_);
  const Phase phase(device, "gather");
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
}

void Engine::adopt_parameters() { session_.device().launch(SyncWeights{owned_->all_tiles(), false}); }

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
  session_.device().launch(SyncWeights{owned_->all_tiles(), true});
  traffic_->start_gathers();
}

}  // namespace canzona
