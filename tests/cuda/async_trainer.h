#pragma once

#include <cuda_runtime_api.h>

#include <canzona/canzona.hpp>
#include <functional>
#include <vector>

namespace canzona::test {

/// Throws unless a call of the test's own succeeded.
void must(int status);

/// Uses a runtime as a real trainer does: it reads parameters and writes gradients on its stream, and never
/// waits. So only the runtime's events order its work. The parameters must be fp32.
class AsyncTrainer {
 public:
  /// With several `streams`, it moves to the next for each of forward, backward and the step.
  AsyncTrainer(const RankPlan& plan, const canzona_config& config, std::vector<cudaStream_t> streams = {});
  AsyncTrainer(const AsyncTrainer&) = delete;
  ~AsyncTrainer();

  /// Allocates nothing of its own.
  void step();
  /// Waits, and returns how far each parameter has moved.
  std::vector<float> change();
  int copies_per_step() const { return 2 * static_cast<int>(held_.size()); }

  Runtime runtime;
  std::function<void()> after_each_layer = [] {};  // in forward and in backward
  int first_marked = 0;  // counted from the last tensor. The step finds the others unmarked

 private:
  struct Held {
    int index;
    canzona_tensor_info info;
  };
  /// Runs the trainer's own CUDA calls on its GPU, and leaves the current one as it was.
  template <class Body>
  void on_gpu(const Body& body) const;
  void copy(void* to, const void* from, int64_t numel, cudaMemcpyKind kind) const;
  const float* values(const Held& tensor, int seed);
  void next_stream();

  canzona_config config_;
  int rank_;
  std::vector<cudaStream_t> streams_;
  size_t moves_ = 0;
  int steps_ = 0;
  std::vector<Held> held_;
  std::vector<float> values_;
  void* activations_ = nullptr;
};

}  // namespace canzona::test
