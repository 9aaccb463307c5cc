#pragma once

#include "runtime/engine/matrix_schedule.h"

namespace canzona {

struct EngineOptions {
  std::unique_ptr<Optimizer> optimizer;
  std::vector<ParameterGroup> groups;
  std::vector<int> tensor_groups;
  FlatBuffers flat;  // a null buffer is allocated
  int gathers_ahead = 0;
};

/// One rank's optimizer step. canzona.h says what each call means.
class Engine {
 public:
  /// `make_options` runs once the ranks can talk, so that all of them learn of a failure on one.
  Engine(std::shared_ptr<const RankLayout> layout, Backend backend, Log log, double timeout_seconds,
         const std::function<EngineOptions()>& make_options);

  void mark(int tensor, bool present);
  void resume_accumulation();
  void step(const StepOptions& options);
  void await_parameters(int tensor);

  /// factors[i] has one for each row of tensors[i].
  void scale_rows(std::span<const int> tensors, std::span<const std::span<const float>> factors);

  /// For checkpoints. Checks that no step is under way, and awaits the parameters.
  void settle(std::string_view action);
  /// Parameters that the trainer has changed replace their master weights.
  void adopt_parameters();
  /// After state has been loaded: parameters from master weights, on all ranks.
  void publish();
  /// Collective: rejects, on all ranks, a `text` that is not the same on all of a `group`.
  void require_equal(const std::string& text, std::string_view what, canzona_group group = CANZONA_WORLD);
  const std::vector<StateEntry>& state() const { return state_; }
  int64_t steps = 0;

  const RankLayout& layout() const { return *layout_; }
  Session& session() { return session_; }
  const Session& session() const { return session_; }
  Controls& controls() { return *controls_; }
  const Controls& controls() const { return *controls_; }
  const Optimizer& optimizer() const { return *optimizer_; }
  const FlatBuffers& flat() const { return flat_; }

 private:
  void build(EngineOptions options);
  int source_of(int tensor) const;

  std::shared_ptr<const RankLayout> layout_;
  Session session_;
  std::unique_ptr<Optimizer> optimizer_;
  FlatBuffers flat_;
  std::optional<BucketTraffic> traffic_;
  std::optional<OwnedState> owned_;
  std::optional<Controls> controls_;
  Hyperball hyperball_;
  MatrixSchedule schedule_;
  Allocation row_factors_;
  std::vector<StateEntry> state_;
};

}  // namespace canzona
