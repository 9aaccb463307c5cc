#pragma once

#include "runtime/engine/bucket_traffic.h"
#include "runtime/engine/matrix_schedule.h"

namespace canzona {

struct EngineOptions {
  std::unique_ptr<Optimizer> optimizer;
  ParameterGroups groups;
  FlatBuffers flat;  // a null buffer is allocated
  bool wire_is_given = false;
  int gathers_ahead = 0;
  canzona_registration registration = CANZONA_UNREGISTERED;
};

struct EngineSetup {
  std::shared_ptr<const RankLayout> layout;
  Backend backend;
  Log log;
  double timeout_seconds;
  /// It runs once the ranks can talk, so that all of them learn of a failure on one.
  std::function<EngineOptions()> make_options;
};

/// What an engine has whether it owns the tensors or leaves them in place.
class EngineCore {
 public:
  EngineCore(const EngineCore&) = delete;
  virtual ~EngineCore() = default;

  /// Collective: rejects, on all ranks, a `text` that is not the same on all of a `group`.
  void require_equal(const std::string& text, std::string_view what, canzona_group group = CANZONA_WORLD);
  /// Brings state() up to date, between steps.
  virtual void list_state() = 0;
  const std::vector<StateEntry>& state() const { return state_; }
  int64_t steps = 0;
  bool is_offloaded() const { return !table_; }

  const RankLayout& layout() const { return *layout_; }
  Session& session() { return session_; }
  const Session& session() const { return session_; }
  Controls& controls() { return *controls_; }
  const Controls& controls() const { return *controls_; }
  const TensorTable& table() const { return *table_; }
  const Optimizer& optimizer() const { return *optimizer_; }

 protected:
  /// Collective. Checks that the ranks have the same plan.
  explicit EngineCore(EngineSetup& setup);
  /// Collective, once the schedule is made.
  void connect(Scalar wire, Scalar tp_wire);
  /// Once the controls are decided: AdamW, and the matrices.
  void update(Holdings& holdings);

  std::shared_ptr<const RankLayout> layout_;
  Session session_;
  std::unique_ptr<Optimizer> optimizer_;
  std::optional<TensorTable> table_;
  std::optional<Controls> controls_;
  MatrixSchedule schedule_;
  std::vector<StateEntry> state_;
};

}  // namespace canzona
