#include "runtime/engine/controls.h"

#include <algorithm>

namespace canzona {
namespace {

constexpr auto kScratch = Session::Use::kScratch;

bool is_lion(const Settings& settings) {
  return settings.contains("rule") && word_of(settings, "rule") == "lion";
}

}  // namespace

Controls::Controls(Session& session, const RankLayout& layout, ParameterGroups groups)
    : session_(session),
      groups_(std::move(groups.all)),
      tensor_groups_(std::move(groups.of_tensors)),
      part_groups_(std::move(groups.of_parts)),
      replicas_(layout.plan->topology.replicas()),
      held_(count_of(layout.tensors) / 64 + 1),  // with a bit to spare, which clears the count of zeros
      host_groups_(groups_.size()),
      host_tensors_(layout.tensors.size()) {
  for (int t = 0; t < count_of(host_tensors_); ++t) {
    if (layout.holds(t)) held_[t / 64] |= uint64_t{1} << (t % 64);
  }
  forget_absences();
}

void Controls::attach(const TensorTable& table) {
  const int count = count_of(host_tensors_);
  device_present_ = session_.allocate<uint64_t>(count_of(held_), kScratch);
  device_groups_ = session_.allocate<GroupControl>(count_of(groups_), kScratch);
  tensors_ = session_.allocate<TensorControl>(count, kScratch);
  parts_ = session_.allocate<TensorControl>(count_of(part_groups_), kScratch);
  outcome_ = session_.allocate<StepOutcome>(1, kScratch);
  partial_sums_ = session_.allocate<double>(table.all_tiles().count + 1, kScratch);
  agreed_ = session_.allocate<double>(3 + count, kScratch);
  agreement_ = &session_.prepare(CANZONA_ALL_REDUCE, CANZONA_WORLD, CANZONA_FP64, agreed_, {2 + count},
                                 "all-reduce of the gradient norm");
  std::vector<TensorControl> parts;
  parts.reserve(part_groups_.size());
  for (const int group : part_groups_) parts.push_back({.group = group});
  if (!parts.empty()) session_.device().upload(parts_, parts.data(), count * int64_t{sizeof(TensorControl)});
  session_.device().upload(outcome_, &host_outcome_, sizeof host_outcome_);
  set_steps(steps());
  table_ = &table;
}

void Controls::detach() {
  if (table_ == nullptr) return;
  download();
  host_outcome_ = outcome();
  table_ = nullptr;
}

ParameterGroup& Controls::checked_group(int group) {
  if (group < 0 || group >= count_of(groups_))
    reject("there is no group {}; there are {}", group, groups_.size());
  return groups_[group];
}

void Controls::set(int group, std::string_view name, double value) {
  if (checked_group(group).optimizer.empty()) return;  // none of its tensors is on this rank
  const SettingRule& rule = find_rule(groups_[group].optimizer, name);
  const Setting next = checked(rule, value);
  Setting& current = groups_[group].settings.find(name)->second;
  if (rule.fixed && next != current)
    reject("{} shapes the optimizer's memory, so it cannot change during a run", name);
  current = next;
}

bool Controls::takes_lion(int tensor) const {
  const int group = group_of(tensor);
  return is_lion(settings(groups_[group].optimizer == "adamw" ? group : part_groups_[tensor]));
}

bool Controls::decays_by(int group, std::string_view mode) const {
  return settings(group).contains("weight_decay_mode") &&
         word_of(settings(group), "weight_decay_mode") == mode;
}

void Controls::add_up(bool counts_zeros, double* total) {
  const Tiles<OwnedTile> tiles = table_->all_tiles();
  session_.device().launch(SumSquares{tiles, table_->device(), partial_sums_, counts_zeros});
  session_.device().launch(SumRuns{partial_sums_, tiles.count + 1, 1, total});
}

void Controls::measure(double* squares) {
  Device& device = session_.device();
  session_.write_words(device_present_, present_.data(), present_.size() * sizeof(uint64_t));
  device.launch(ExpandBits{device_present_, agreed_ + 1, count_of(host_tensors_) + 1});
  add_up(false, squares != nullptr ? squares : agreed_);
  if (present_ != held_) device.launch(FindPresent{table_->all_tiles(), partial_sums_, agreed_ + 1});
  forget_absences();
}

void Controls::count_zeros() { add_up(true, agreed_ + 1 + count_of(host_tensors_)); }

double Controls::find_norm(const StepOptions& options) {
  double squares = 0;
  add_up(false, agreed_);
  session_.device().download(&squares, agreed_, sizeof squares);
  return std::sqrt(session_.add_up({squares}, "all-reduce of the gradient norm")[0]) * to_mean(options);
}

void Controls::decide(const StepOptions& options, double overflow_norm, const double* squares) {
  for (size_t g = 0; g < groups_.size(); ++g) {
    const Settings& settings = groups_[g].settings;
    const auto value = [&](std::string_view name) {
      return settings.contains(name) ? number_of(settings, name) : 0;
    };
    host_groups_[g] = {value("lr"),
                       value("weight_decay"),
                       value(settings.contains("momentum") ? "momentum" : "beta1"),
                       groups_[g].optimizer == "adamw" ? value("beta2") : 0,
                       value("eps"),
                       groups_[g].idle_steps,
                       decays_by(static_cast<int>(g), "cautious") ? 1 : 0,
                       value("nesterov") != 0 ? 1 : 0,
                       is_lion(settings) ? 1 : 0,
                       groups_[g].lr_address};
  }
  Device& device = session_.device();
  const int count = count_of(host_tensors_);
  session_.write_words(device_groups_, host_groups_.data(), host_groups_.size() * sizeof(GroupControl));
  session_.start(*agreement_);
  session_.await(*agreement_);
  double* const holders = agreed_ + 2 + count;
  device.launch(SumRuns{agreed_ + 1, count, 1, holders});
  device.launch(Decide{squares != nullptr ? squares : agreed_, agreed_ + 1, holders, device_groups_,
                       table_->device(), tensors_, parts_, outcome_, count, to_mean(options),
                       options.max_norm, overflow_norm});
}

void Controls::download() {
  session_.device().download(host_tensors_.data(), tensors_,
                             std::ssize(host_tensors_) * int64_t{sizeof(TensorControl)});
}

StepOutcome Controls::outcome() const {
  StepOutcome outcome = host_outcome_;
  if (table_ != nullptr) session_.device().download(&outcome, outcome_, sizeof outcome);
  return outcome;
}

std::vector<int64_t> Controls::steps() {
  if (table_ != nullptr) download();
  std::vector<int64_t> steps(host_tensors_.size());
  std::ranges::transform(host_tensors_, steps.begin(), &TensorControl::step);
  return steps;
}

void Controls::set_steps(const std::vector<int64_t>& steps) {
  for (size_t t = 0; t < steps.size(); ++t) host_tensors_[t] = {.step = steps[t], .group = tensor_groups_[t]};
  session_.device().upload(tensors_, host_tensors_.data(),
                           std::ssize(host_tensors_) * int64_t{sizeof(TensorControl)});
}

}  // namespace canzona
