#pragma once

#include "runtime/engine/engine_core.h"
#include "runtime/in_place/shard_holdings.h"
#include "runtime/in_place/small_state.h"

namespace canzona {

/// One rank's optimizer step, on tensors and state that the trainer keeps. canzona.h says what each call
/// means.
class InPlaceEngine final : public EngineCore {
 public:
  /// The setup's layout is an in_place_layout.
  explicit InPlaceEngine(EngineSetup setup);

  /// The floats of a tensor's second moment, and of its radii.
  std::array<int64_t, 2> state_sizes(int tensor) const;
  int64_t loan_bytes() const { return loan_bytes_; }

  /// For each tensor of the plan.
  void place(std::span<const canzona_place> places);
  void measure(double* squares);
  void step(const double* squares, void* loan);
  void list_state() override;

 private:
  Scalar agree_on_wire(const EngineOptions& options);
  void build(EngineOptions options, Scalar wire);
  TensorMemory memory_of(int tensor, const canzona_place& place) const;
  void require_placed() const;

  std::optional<ShardHoldings> holdings_;
  std::optional<SmallState> small_;
  const float* zeros_ = nullptr;  // a block of them
  int64_t loan_bytes_ = 0;
  bool is_placed_ = false;
  bool is_measured_ = false;
};

}  // namespace canzona
