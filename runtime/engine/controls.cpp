#include "runtime/engine/controls.h"

#include <algorithm>

namespace canzona {
namespace {
constexpr auto kScratch = Session::Use::kScratch;
}

Controls::Controls(Session& session, const RankLayout& layout, std::vector<ParameterGroup> groups,
                   std::vector<int> tensor_groups, const TensorTable& table)
    : session_(session),
      groups_(std::move(groups)),
      tensor_groups_(std::move(tensor_groups)),
      replicas_(layout.plan->topology.replicas()),
      table_(table),
      held_(ceil_div(count_of(layout.tensors), 64)),
      host_groups_(groups_.size()),
      host_tensors_(layout.tensors.size()),
      device_present_(session.allocate<uint64_t>(count_of(held_), kScratch)),
      device_groups_(session.allocate<GroupControl>(count_of(groups_), kScratch)),
      tensors_(session.allocate<TensorControl>(count_of(host_tensors_), kScratch)),
      outcome_(session.allocate<StepOutcome>(1, kScratch)),
      partial_sums_(session.allocate<double>(table.all_tiles().count + 1, kScratch)),
      agreed_(session.allocate<double>(2 + count_of(host_tensors_), kScratch)),
      agreement_(session.prepare(CANZONA_ALL_REDUCE, CANZONA_WORLD, CANZONA_FP64, agreed_,
                                 {1 + count_of(host_tensors_)}, "all-reduce of the gradient norm")) {
  for (int t = 0; t < count_of(host_tensors_); ++t) {
    if (layout.holds(t)) held_[t / 64] |= uint64_t{1} << (t % 64);
  }
  forget_absences();
  set_steps(std::vector<int64_t>(host_tensors_.size()));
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

bool Controls::decays_by(int group, std::string_view mode) const {
  return settings(group).contains("weight_decay_mode") &&
         word_of(settings(group), "weight_decay_mode") == mode;
}

void Controls::measure(double* squares) {
  Device& device = session_.device();
  const Tiles<OwnedTile> tiles = table_.all_tiles();
  session_.write_words(device_present_, present_.data(), present_.size() * sizeof(uint64_t));
  device.launch(ExpandBits{device_present_, agreed_ + 1, count_of(host_tensors_)});
  device.launch(SumSquares{tiles, table_.device(), partial_sums_});
  if (present_ != held_) device.launch(FindPresent{tiles, partial_sums_, agreed_ + 1});
  device.launch(SumRuns{partial_sums_, tiles.count + 1, 1, squares != nullptr ? squares : agreed_});
  forget_absences();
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
                       groups_[g].lr_address};
  }
  Device& device = session_.device();
  const int count = count_of(host_tensors_);
  session_.write_words(device_groups_, host_groups_.data(), host_groups_.size() * sizeof(GroupControl));
  session_.start(agreement_);
  session_.await(agreement_);
  double* const holders = agreed_ + 1 + count;
  device.launch(SumRuns{agreed_ + 1, count, 1, holders});
  const double to_mean = 1 / ((options.reduced ? 1 : replicas_) * options.loss_scale);
  device.launch(Decide{squares != nullptr ? squares : agreed_, agreed_ + 1, holders, device_groups_,
                       table_.device(), tensors_, outcome_, count, to_mean, options.max_norm, overflow_norm});
}

void Controls::download() {
  session_.device().download(host_tensors_.data(), tensors_,
                             std::ssize(host_tensors_) * int64_t{sizeof(TensorControl)});
}

StepOutcome Controls::outcome() const {
  StepOutcome outcome{};
  session_.device().download(&outcome, outcome_, sizeof outcome);
  return outcome;
}

std::vector<int64_t> Controls::steps() {
  download();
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
