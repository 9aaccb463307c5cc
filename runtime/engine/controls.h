#pragma once

#include "runtime/engine/tensor_table.h"

namespace canzona {

struct ParameterGroup {
  std::string optimizer;  // whose settings these are; empty for a group with no tensor on this rank
  Settings settings;
  int64_t idle_steps = 0;
  const float* lr_address = nullptr;
};

struct ParameterGroups {
  std::vector<ParameterGroup> all;
  std::vector<int> of_tensors;
  std::vector<int> of_parts;  // for each tensor: the group of its parts that get AdamW. Empty if none has any
};

struct StepOptions {
  double max_norm = 0;
  double loss_scale = 1;
  bool reduced = false;  // the trainer has averaged the gradients
  bool counts_zeros = false;
};

/// Decides, on the device and alike on all ranks, what a step does to each tensor.
class Controls {
 public:
  Controls(Session& session, const RankLayout& layout, ParameterGroups groups);
  /// Allocates its part of the device's memory. Until then, only the settings and the outcome may be used.
  void attach(const TensorTable& table);
  /// Keeps what it has there on the host, before that memory is freed.
  void detach();

  void set(int group, std::string_view name, double value);
  void set_lr_address(int group, const float* address) { checked_group(group).lr_address = address; }
  int group_of(int tensor) const { return tensor_groups_[tensor]; }
  const Settings& settings(int group) const { return groups_[group].settings; }
  /// Whether the tensor, or its element-wise parts, get Lion.
  bool takes_lion(int tensor) const;
  bool decays_by(int group, std::string_view mode) const;

  void mark_absent(int tensor) { present_[tensor / 64] &= ~(uint64_t{1} << (tensor % 64)); }
  void forget_absences() { present_ = held_; }
  /// Leaves the sum of squares of this rank's gradients for decide(), or else at `squares`.
  void measure(double* squares = nullptr);
  /// After that, if decide() is to report them.
  void count_zeros();
  /// Agrees on that sum, unless `squares` has it for all ranks, and on which tensors have gradients. Fills in
  /// device().
  void decide(const StepOptions& options, double overflow_norm, const double* squares = nullptr);

  TensorControl* device() const { return tensors_; }
  Tensors tensors() const { return {tensors_, table_->device()}; }
  Tensors parts() const { return {parts_, table_->device()}; }
  /// A copy, as of the last download().
  const TensorControl* on_host() const { return host_tensors_.data(); }
  // These block.
  double find_norm(const StepOptions& options);  // collective; it decides nothing
  void download();
  StepOutcome outcome() const;
  std::vector<int64_t> steps();
  void set_steps(const std::vector<int64_t>& steps);

 private:
  ParameterGroup& checked_group(int group);
  void add_up(bool counts_zeros, double* total);
  double to_mean(const StepOptions& options) const {
    return 1 / ((options.reduced ? 1 : replicas_) * options.loss_scale);
  }

  Session& session_;
  std::vector<ParameterGroup> groups_;
  std::vector<int> tensor_groups_;
  std::vector<int> part_groups_;
  int replicas_;
  const TensorTable* table_ = nullptr;
  std::vector<uint64_t> held_;  // a bit for each tensor
  std::vector<uint64_t> present_;
  std::vector<GroupControl> host_groups_;
  std::vector<TensorControl> host_tensors_;

  StepOutcome host_outcome_{};  // while detached

  uint64_t* device_present_ = nullptr;
  GroupControl* device_groups_ = nullptr;
  TensorControl* tensors_ = nullptr;
  TensorControl* parts_ = nullptr;
  StepOutcome* outcome_ = nullptr;
  double* partial_sums_ = nullptr;
  double* agreed_ =
      nullptr;  // the sum of squares, the holders of each tensor, the zeros, and then all holders
  Transfer* agreement_ = nullptr;
};

}  // namespace canzona
