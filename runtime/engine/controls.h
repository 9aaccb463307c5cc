#pragma once

#include "runtime/engine/tensor_table.h"

namespace canzona {

struct ParameterGroup {
  std::string optimizer;  // whose settings these are; empty for a group with no tensor on this rank
  Settings settings;
  int64_t idle_steps = 0;
  const float* lr_address = nullptr;
};

struct StepOptions {
  double max_norm = 0;
  double loss_scale = 1;
  bool reduced = false;  // the trainer has averaged the gradients
};

/// Decides, on the device and alike on all ranks, what a step does to each tensor.
class Controls {
 public:
  Controls(Session& session, const RankLayout& layout, std::vector<ParameterGroup> groups,
           std::vector<int> tensor_groups, const TensorTable& table);

  void set(int group, std::string_view name, double value);
  void set_lr_address(int group, const float* address) { checked_group(group).lr_address = address; }
  int group_of(int tensor) const { return tensor_groups_[tensor]; }
  const Settings& settings(int group) const { return groups_[group].settings; }
  bool decays_by(int group, std::string_view mode) const;

  void mark_absent(int tensor) { present_[tensor / 64] &= ~(uint64_t{1} << (tensor % 64)); }
  void forget_absences() { present_ = held_; }
  /// Leaves the sum of squares of this rank's gradients for decide(), or else at `squares`.
  void measure(double* squares = nullptr);
  /// Agrees on that sum, unless `squares` has it for all ranks, and on which tensors have gradients. Fills in
  /// device().
  void decide(const StepOptions& options, double overflow_norm, const double* squares = nullptr);

  TensorControl* device() const { return tensors_; }
  Tensors tensors() const { return {tensors_, table_.device()}; }
  /// A copy, as of the last download().
  const TensorControl* on_host() const { return host_tensors_.data(); }
  // These block.
  void download();
  StepOutcome outcome() const;
  std::vector<int64_t> steps();
  void set_steps(const std::vector<int64_t>& steps);

 private:
  ParameterGroup& checked_group(int group);

  Session& session_;
  std::vector<ParameterGroup> groups_;
  std::vector<int> tensor_groups_;
  int replicas_;
  const TensorTable& table_;
  std::vector<uint64_t> held_;  // a bit for each tensor
  std::vector<uint64_t> present_;
  std::vector<GroupControl> host_groups_;
  std::vector<TensorControl> host_tensors_;

  uint64_t* device_present_;
  GroupControl* device_groups_;
  TensorControl* tensors_;
  StepOutcome* outcome_;
  double* partial_sums_;
  double* agreed_;
  Transfer& agreement_;
};

}  // namespace canzona
