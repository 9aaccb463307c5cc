#include "runtime/engine/engine.h"

#include <algorithm>
#include <cmath>
#include <set>

#include "runtime/device/grow.h"

namespace canzona {

Engine::Engine(EngineSetup setup) : EngineCore(setup) {
  EngineOptions options;
  session_.together("start-up", [&] { options = setup.make_options(); });
  optimizer_ = std::move(options.optimizer);
  flat_ = options.flat;
  owns_parameters_ = flat_.parameters == nullptr;
  owns_gradients_ = flat_.gradients == nullptr;
  gathers_ahead_ = options.gathers_ahead;
  registration_ = options.registration;
  session_.memory().registers_buffers = registration_ != CANZONA_UNREGISTERED;
  settle_tiles(options.groups);
  controls_.emplace(session_, *layout_, std::move(options.groups));
  session_.together("start-up", [&] {
    if (!owns_gradients_) session_.device().zero(flat_.gradients, layout_->gradient_bytes);
    build();
  });
  any_uses_hyperball_ = session_.add_up({holdings_->uses_hyperball() ? 1.0 : 0.0}, "start-up")[0] > 0;
  if (any_uses_hyperball_) session_.together("start-up", [&] { holdings_->prepare_hyperball(); });
  require_equal(std::to_string(registration_), "registrations of their buffers");
  connect(flat_.wire, flat_.tp_wire);
  register_buffers();
  session_.rehearse();
  const auto size = [](int64_t bytes) { return format_bytes(static_cast<double>(bytes)); };
  session_.log(LogLevel::kInfo, "memory: {} of parameters, {} of gradients, {} of state, {} of scratch",
               size(layout_->parameter_bytes), size(layout_->gradient_bytes), size(session_.state_bytes()),
               size(session_.scratch_bytes()));
}

/// The plan's tiles are right only for the plan's own setting, and a trainer may give another.
void Engine::settle_tiles(const ParameterGroups& groups) {
  const int64_t side = layout_->plan->options.split.tile;
  if (side == 0) return;
  constexpr std::string_view kLimit = "max_preconditioner_dim";
  const bool differs = std::ranges::any_of(groups.all, [&](const ParameterGroup& group) {
    return group.settings.contains(kLimit) && number_of(group.settings, kLimit) != static_cast<double>(side);
  });
  if (session_.add_up({differs ? 1.0 : 0.0}, "start-up")[0] == 0) return;
  auto joined = std::make_shared<RankLayout>(*layout_);
  joined->join_tiles();
  layout_ = std::move(joined);
  if (layout_->rank() == 0)
    session_.warn(
        fmt::format("the plan spreads tiles of {}, and this run has another {}, so each matrix is updated on "
                    "one GPU and the work "
                    "is not level; plan with the same --set",
                    side, kLimit));
}

void Engine::build() {
  if (owns_parameters_)
    flat_.parameters = session_.allocate<char>(layout_->parameter_bytes, Session::Use::kParameters);
  if (owns_gradients_)
    flat_.gradients = session_.allocate<char>(layout_->gradient_bytes, Session::Use::kGradients);
  session_.memory().work_in(flat_.gradients, SpareRoom(*layout_));
  traffic_.emplace(session_, *layout_, flat_, gathers_ahead_);
  table_.emplace(session_, *layout_, true, true);
  table_->set(allocate_slices(session_, *layout_, flat_));
  controls_->attach(*table_);
  holdings_.emplace(session_, *layout_, *controls_, flat_);
  schedule_matrices(schedule_, *holdings_, *optimizer_);
  if (any_uses_hyperball_) holdings_->prepare_hyperball();
  state_ = std::move(holdings_->state);
  // Lion's second moment stays zero. If it were saved, AdamW could load it and then divide by it.
  table_->list(state_, [&](int tensor) { return !controls_->takes_lion(tensor); });
  session_.device().finish();
}

/// NCCL's direct paths take a bucket to lie at the same offset on all ranks. The dense ones may not, if the
/// buckets between them are those of different experts.
void Engine::register_buffers() {
  if (registration_ == CANZONA_UNREGISTERED) return;
  const Plan& plan = *layout_->plan;
  const auto offsets = [](const RankBuffers& buffers) {
    std::vector<int64_t> all{buffers.parameter_bytes, buffers.gradient_bytes};
    for (const RankBucket& bucket : buffers.buckets) {
      if (!bucket.has_experts()) all.insert(all.end(), {bucket.parameter_offset, bucket.gradient_offset});
    }
    return all;
  };
  const Ties ties = find_ties(plan);
  bool dense_agree = true;
  for (int expert_rank = 0; expert_rank < plan.topology.ep; ++expert_rank) {
    const int rank = plan.topology.grid(plan.topology.stage_of(layout_->rank()), expert_rank).first;
    dense_agree &= offsets({plan, rank, ties, layout_->dtype}) == offsets(*layout_);
  }
  if (!dense_agree && layout_->groups.index[CANZONA_DATA] == 0)
    session_.warn(
        "the dense buckets lie at other offsets on other expert ranks, so only the experts' are registered");
  for (const canzona_group group : {CANZONA_DATA, CANZONA_EXPERT_DATA}) {
    if (group == CANZONA_DATA && !dense_agree) continue;
    session_.register_memory(group, flat_.parameters, layout_->parameter_bytes,
                             registration_ == CANZONA_SYMMETRIC);
    // bf16 gradients are sent to the lanes, and NCCL hangs if just one end of a message is registered.
    if (plan.options.gradient_dtype != DType::kFp32) continue;
    session_.register_memory(group, flat_.gradients, layout_->gradient_bytes,
                             registration_ == CANZONA_SYMMETRIC);
  }
}

void Engine::dismantle() {
  controls_->detach();
  state_.clear();
  schedule_ = {};
  holdings_.reset();
  table_.reset();
  traffic_.reset();
  session_.dismantle();
  row_factors_ = {};
  if (owns_parameters_) flat_.parameters = nullptr;
  if (owns_gradients_) flat_.gradients = nullptr;
}

void Engine::offload() {
  if (is_offloaded()) return;
  settle("offload");
  session_.memory().save_to_host();
  dismantle();
  session_.device().rest();
  is_summed_ &= !owns_gradients_;
}

void Engine::reload(void* parameters, void* gradients) {
  const auto next = [](char* now, void* given, bool is_ours, const char* name) {
    if (given != nullptr && given != now && is_ours)
      reject("the runtime allocates the {}, so their address must be NULL", name);
    return given != nullptr ? static_cast<char*>(given) : now;
  };
  FlatBuffers moved = flat_;
  moved.parameters = next(flat_.parameters, parameters, owns_parameters_, "parameters");
  moved.gradients = next(flat_.gradients, gradients, owns_gradients_, "gradients");
  moved.require_aligned();
  if (!is_offloaded()) {
    if (moved.parameters == flat_.parameters && moved.gradients == flat_.gradients) return;
    if (traffic_->any_marked() || traffic_->any_gathering())
      fail(Fault::kOrder,
           "the buffers moved while they were in use; take the step and await the parameters first");
    dismantle();
  }
  flat_ = moved;
  try {
    session_.device().wake();
    build();
  } catch (const OutOfMemory& error) {
    dismantle();
    session_.device().rest();
    reject("{}; the state is kept, so free some memory and reload again", error.what());
  }
  session_.memory().forget_saved();
  register_buffers();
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

void Engine::check(const StepOptions& options) const {
  const auto [max_norm, loss_scale, reduced, counts_zeros] = options;
  if (!(max_norm >= 0)) reject("max_gradient_norm is {}; it must not be negative", max_norm);
  if (!(loss_scale > 0) || std::isinf(loss_scale))
    reject("loss_scale is {}; it must be positive and finite", loss_scale);
  if (reduced && traffic_->any_ready())
    fail(Fault::kOrder,
         "gradients_reduced is set, but a gradient was marked ready, which starts a reduction");
}

double Engine::gradient_norm(const StepOptions& options) {
  check(options);
  if (!options.reduced && !std::exchange(is_summed_, true)) traffic_->finish_reductions();
  traffic_->reduce_tied();
  traffic_->zero_mirrors();
  return controls_->find_norm(options);
}

void Engine::step(const StepOptions& options) {
  check(options);
  session_.log(LogLevel::kDebug, "step {}", steps + 1);
  const Phase whole(session_.device(), "step");
  Device& device = session_.device();
  {
    const Phase phase(device, "reduce");
    traffic_->await_gathers();
    if (std::exchange(is_summed_, false) || options.reduced) {
      traffic_->forget_marks();
    } else {
      traffic_->finish_reductions();
    }
    traffic_->reduce_tied();
  }
  {
    const Phase phase(device, "norm");
    controls_->measure();
    if (options.counts_zeros) controls_->count_zeros();
    controls_->decide(options, optimizer_->overflow_norm());
  }
  update(*holdings_);
  holdings_->apply_hyperball();
  const Phase phase(device, "gather");
  traffic_->start_gathers();
  device.zero(flat_.gradients, layout_->gradient_bytes);
}

void Engine::await_parameters(int tensor) {
  if (is_offloaded()) return;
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
