#pragma once

#include <canzona/mpi.h>

#include <bit>
#include <canzona/canzona.hpp>

#include "tools/run/stand_in.h"
#include "tools/run/timing.h"
#include "tools/run/world.h"

namespace canzona::run {

enum class BackendName { kCpu, kCuda, kDry };
constexpr Names<3> names_of(BackendName) { return {"cpu", "cuda", "dry"}; }

enum class Registration { kNone, kLocal, kSymmetric };  // as canzona_registration
constexpr Names<3> names_of(Registration) { return {"none", "local", "symmetric"}; }

struct RunOptions {
  std::string plan;
  BackendName backend = BackendName::kCpu;
  std::optional<DType> dtype;
  DType wire = DType::kFp32;
  std::optional<DType> tp_wire;
  std::optional<int> gathers_ahead;
  Registration registration = Registration::kNone;
  bool offload = false;
  bool lion = false;
  double scale_rows = 1;
  bool verbose = false;
  Settings settings;
  int64_t steps = 3;
  double clip = 0;
  int threads = 0;
  double timeout_seconds = CANZONA_DEFAULT_TIMEOUT_SECONDS;
  bool phases = true;
  bool verify = false;
  bool json = false;
  std::string save, load, trace, calibrate;
  // For a dry run.
  std::vector<int> ranks;
  std::string hardware;
  int gpus_per_node = 0;
  int queues = 8;
  int64_t tokens = 16384;
};

/// Drives the runtime through its public API, as a real trainer would.
class Trainer {
 public:
  Trainer(const RunOptions& options, const World& world);
  void calibrate();
  /// Creates the runtime, and writes the initial weights.
  void start();
  StepTime step();
  void scale_rows();
  /// What that multiplies an element by.
  double row_factor(int tensor, int64_t element) const;
  void print_warnings(bool wanted = true);

  const RunOptions& options;
  const World& world;
  RankPlan rank_plan;
  const Plan plan;
  std::vector<StandInTensor> tensors;
  std::vector<int> held;  // the tensors with storage on this rank
  Timing timing;

  Runtime& runtime() { return *runtime_; }
  Settings settings(int tensor) const {
    return tensors[tensor].spec.update == Update::kMatrix ? stand_in_settings(plan, tensors[tensor], given_)
                                                          : elementwise_settings();
  }
  Settings elementwise_settings() const;

 private:
  template <class T, class Value>
  void write(int tensor, void* target, const Value& value);

  Settings given_;
  canzona_config config_;
  std::vector<double> base_lr_;  // of each group
  std::unique_ptr<canzona_mpi, void (*)(canzona_mpi*)> mpi_{nullptr, canzona_mpi_destroy};
  std::optional<Runtime> runtime_;
};

/// Compares the trainer's weights with the reference, prints the outcome on rank 0, and returns whether they
/// agree.
bool verify(Trainer& trainer);

/// The bits of the nearest bf16.
inline uint16_t to_bf16(float value) {
  const auto bits = std::bit_cast<uint32_t>(value);
  const uint32_t rest = bits & 0xffffU;
  return static_cast<uint16_t>((bits >> 16) +
                               (rest > 0x8000U || (rest == 0x8000U && (bits & 0x10000U) != 0) ? 1 : 0));
}

}  // namespace canzona::run
