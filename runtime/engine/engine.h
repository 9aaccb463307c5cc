#pragma once

#include "runtime/engine/engine_core.h"
#include "runtime/engine/flat_holdings.h"

namespace canzona {

/// One rank's optimizer step, on flat buffers whose gradients it reduces. canzona.h says what each call
/// means.
class Engine final : public EngineCore {
 public:
  explicit Engine(EngineSetup setup);

  void mark(int tensor, bool present);
  void reduce_gradients();
  void resume_accumulation();
  void step(const StepOptions& options);
  double gradient_norm(const StepOptions& options);
  void await_parameters(int tensor);

  /// factors[i] has one for each row of tensors[i].
  void scale_rows(std::span<const int> tensors, std::span<const std::span<const float>> factors);

  void offload();
  /// A null address stands for the one that the buffer had.
  void reload(void* parameters, void* gradients);

  /// For checkpoints. Checks that no step is under way, and awaits the parameters.
  void settle(std::string_view action);
  /// Parameters that the trainer has changed replace their master weights.
  void adopt_parameters();
  /// After state has been loaded: parameters from master weights, on all ranks.
  void publish();
  void list_state() override;

  const FlatBuffers& flat() const { return flat_; }

 private:
  void settle_tiles(const ParameterGroups& groups);
  /// Allocates, and works out all that a step does. It needs no other rank.
  void build();
  void dismantle();
  void register_buffers();
  void check(const StepOptions& options) const;
  int source_of(int tensor) const;

  FlatBuffers flat_;
  bool owns_parameters_ = false;
  bool owns_gradients_ = false;
  int gathers_ahead_ = 0;
  canzona_registration registration_ = CANZONA_UNREGISTERED;
  bool any_uses_hyperball_ = false;  // on any rank
  std::optional<BucketTraffic> traffic_;
  std::optional<FlatHoldings> holdings_;
  Allocation row_factors_;
  bool is_summed_ = false;  // by reduce_gradients, so that the slices of other ranks hold anything
};

}  // namespace canzona
