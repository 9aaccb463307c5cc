#include "runtime/in_place/in_place_engine.h"

#include <algorithm>

namespace canzona {

InPlaceEngine::InPlaceEngine(EngineSetup setup) : EngineCore(setup) {
  EngineOptions options;
  session_.together("start-up", [&] {
    options = setup.make_options();
    optimizer_ = options.optimizer->in_place();
    if (!optimizer_) reject("{} cannot step in place", printable(layout_->plan->options.optimizer));
  });
  const Scalar wire = agree_on_wire(options);
  session_.together("start-up", [&] { build(std::move(options), wire); });
  connect(wire, wire);
  const auto size = [](int64_t bytes) { return format_bytes(static_cast<double>(bytes)); };
  session_.log(LogLevel::kInfo, "memory: {} of tables and workspace, and {} borrowed for each step",
               size(session_.scratch_bytes()), size(loan_bytes_));
}

/// 16 bits, if the matrices of all groups and ranks take the same 16-bit type.
Scalar InPlaceEngine::agree_on_wire(const EngineOptions& options) {
  std::vector<double> votes(3);
  for (const ParameterGroup& group : options.groups.all) {
    if (group.optimizer != layout_->plan->options.optimizer) continue;
    const Scalar type = optimizer_->intake()->type(group.settings, session_.device().traits());
    votes[static_cast<int>(options.wire_is_given ? options.flat.tp_wire : type)] = 1;
  }
  votes = session_.add_up(std::move(votes), "start-up");
  if (std::ranges::count(votes, 0) != 2) return Scalar::kFp32;
  return static_cast<Scalar>(std::ranges::max_element(votes) - votes.begin());
}

void InPlaceEngine::build(EngineOptions options, Scalar wire) {
  session_.memory().borrow_work();
  zeros_ = session_.allocate<float>(kBlockElements, Session::Use::kScratch);
  table_.emplace(session_, *layout_, layout_->groups.index[CANZONA_DATA] == 0, false);
  controls_.emplace(session_, *layout_, std::move(options.groups));
  controls_->attach(*table_);
  holdings_.emplace(session_, *layout_, *controls_, wire, *optimizer_->intake());
  schedule_matrices(schedule_, *holdings_, *optimizer_);
  holdings_->spread().prepare();
  small_.emplace(*holdings_, holdings_->held(), *optimizer_);
  loan_bytes_ = session_.close_loan();
  session_.device().finish();
}

std::array<int64_t, 2> InPlaceEngine::state_sizes(int tensor) const {
  if (layout_->tensor(tensor).update == Update::kMatrix) return small_->sizes(tensor);
  return {layout_->tensors[tensor].numel, 0};
}

TensorMemory InPlaceEngine::memory_of(int tensor, const canzona_place& place) const {
  const auto require = [&](const void* address, bool needed, const char* what) {
    if (needed && address == nullptr)
      reject("\"{}\" has no {}", printable(layout_->tensor(tensor).name), what);
  };
  const LocalTensor& local = layout_->tensors[tensor];
  const auto [second, radii] = state_sizes(tensor);
  require(place.parameter, local.numel > 0, "parameter");
  require(place.first_moment, local.numel > 0, "first_moment");
  require(place.second_moment, second > 0, "second_moment");
  require(place.part_second_moment, local.numel > 0 && layout_->tensor(tensor).has_elementwise_parts(),
          "part_second_moment");
  require(place.radii, radii > 0, "radii");
  if (place.gradient_dtype > CANZONA_BF16)
    reject("the gradient of \"{}\" must be fp32 or bf16", printable(layout_->tensor(tensor).name));
  const bool present = place.gradient != nullptr;
  return {present ? place.gradient : zeros_,
          present && place.gradient_dtype == CANZONA_BF16 ? 1 : 0,
          present ? 1 : 0,
          layout_->buckets[local.bucket].dtype == DType::kFp32
              ? Weights{static_cast<float*>(place.parameter), nullptr}
              : Weights{place.master, static_cast<Bf16*>(place.parameter)},
          place.first_moment,
          place.second_moment,
          place.step,
          place.radii,
          place.part_second_moment};
}

void InPlaceEngine::place(std::span<const canzona_place> places) {
  std::vector<TensorMemory> memory(layout_->tensors.size());
  for (int t = 0; t < count_of(memory); ++t) {
    if (layout_->holds(t)) memory[t] = memory_of(t, places[t]);
  }
  table_->set(std::move(memory));
  is_placed_ = true;
  is_measured_ = false;
}

void InPlaceEngine::require_placed() const {
  if (!is_placed_) fail(Fault::kOrder, "the tensors have not been placed since the last step");
}

void InPlaceEngine::measure(double* squares) {
  require_placed();
  const Phase phase(session_.device(), "norm");
  for (int t = 0; t < count_of(layout_->tensors); ++t) {
    if (layout_->holds(t) && (*table_)[t].spacing == 0) controls_->mark_absent(t);
  }
  controls_->measure(squares);
  is_measured_ = true;
}

void InPlaceEngine::step(const double* squares, void* loan) {
  if (!is_measured_) fail(Fault::kOrder, "the gradients have not been measured since they were placed");
  if (loan_bytes_ > 0 && (loan == nullptr || reinterpret_cast<uintptr_t>(loan) % 64 != 0))
    reject("a step needs {} bytes of scratch, aligned to 64", loan_bytes_);
  is_placed_ = is_measured_ = false;
  session_.log(LogLevel::kDebug, "step {}", steps + 1);
  const Phase whole(session_.device(), "step");
  if (loan_bytes_ > 0) session_.take_loan(loan);
  controls_->decide({.reduced = true}, optimizer_->overflow_norm(), squares);
  small_->lend();
  holdings_->absorb();
  update(*holdings_);
  holdings_->spread().finish();
  small_->take_back();
}

void InPlaceEngine::list_state() {
  require_placed();
  state_.clear();
  holdings_->list(*table_, state_);
  small_->list(*table_, state_);
  table_->list(state_, [](int) { return true; });
}

}  // namespace canzona
