#include "tests/cuda/in_place_trainer.h"

#include <cstdlib>
#include <random>

#include "tests/cuda/async_trainer.h"

namespace canzona::test {
namespace {

constexpr int kSteps = 3;

class TrainersMemory {
 public:
  TrainersMemory(const Runtime& runtime, bool on_gpu) : runtime_(runtime), on_gpu_(on_gpu) {}

  /// Zeros without a seed.
  float* floats(int64_t count, int seed = 0) {
    if (count == 0) return nullptr;
    std::vector<float> values(count);
    std::mt19937 source(seed);
    for (float& value : values) value = seed == 0 ? 0 : std::normal_distribution<float>()(source);
    void* memory = on_gpu_ ? nullptr : std::aligned_alloc(256, (4 * count + 255) / 256 * 256);
    if (on_gpu_) must(cudaMalloc(&memory, 4 * count));
    owned_.emplace_back(memory, on_gpu_ ? +[](void* p) { cudaFree(p); } : +[](void* p) { std::free(p); });
    check(canzona_write(runtime_.get(), memory, values.data(), 4 * count));
    return static_cast<float*>(memory);
  }

 private:
  const Runtime& runtime_;
  bool on_gpu_;
  std::vector<std::unique_ptr<void, void (*)(void*)>> owned_;
};

std::vector<float> all_weights(const Runtime& runtime, const RankPlan& plan,
                               const std::vector<canzona_place>& places) {
  std::vector<float> weights;
  for (int t = 0; t < plan.info().tensors; ++t) {
    const size_t numel = places[t].parameter != nullptr ? plan.tensor(t).numel : 0;
    weights.resize(weights.size() + numel);
    check(
        canzona_read(runtime.get(), weights.data() + weights.size() - numel, places[t].parameter, 4 * numel));
  }
  return weights;
}

}  // namespace

std::vector<float> train_in_place(const RankPlan& plan, canzona_config config,
                                  const std::function<void(int)>& before_step) {
  config.in_place = 1;
  Runtime runtime(plan, config);
  TrainersMemory memory(runtime, config.backend == CANZONA_CUDA);
  std::vector<std::vector<canzona_place>> places(kSteps, std::vector<canzona_place>(plan.info().tensors));
  for (int t = 0; t < plan.info().tensors; ++t) {
    const canzona_tensor_info info = plan.tensor(t);
    if (info.bucket < 0 || info.tied_to >= 0) continue;
    int64_t second = 0;
    int64_t radii = 0;
    check(canzona_state_sizes(runtime.get(), t, &second, &radii));
    canzona_place place{.parameter = memory.floats(info.numel, 1 + t),
                        .first_moment = memory.floats(info.numel),
                        .second_moment = memory.floats(second),
                        .step = memory.floats(1),
                        .radii = memory.floats(radii)};
    for (int step = 0; step < kSteps; ++step) {
      place.gradient = t % 5 == step ? nullptr : memory.floats(info.numel, 1000 * (1 + step) + t);
      places[step][t] = place;
    }
  }
  const int64_t borrowed = runtime.memory().borrowed_bytes / 4;
  const std::array scratch{memory.floats(borrowed, 1), memory.floats(borrowed, 2)};
  auto* const squares = reinterpret_cast<double*>(memory.floats(2));
  float* const lr = memory.floats(1);
  const float rate = 0.05F;
  check(canzona_write(runtime.get(), lr, &rate, sizeof rate));
  if (config.backend == CANZONA_CUDA) {
    check(canzona_set_lr_address(runtime.get(), 0, lr));
  } else {
    runtime.set(0, "lr", rate);
  }

  const std::vector<float> start = all_weights(runtime, plan, places[0]);
  for (int step = 0; step < kSteps; ++step) {
    before_step(step);
    check(canzona_place_tensors(runtime.get(), places[step].data(), sizeof(canzona_place)));
    check(canzona_measure_in_place(runtime.get(), squares));
    check(canzona_step_in_place(runtime.get(), squares, scratch[step % 2]));
  }
  before_step(kSteps);
  std::vector<float> change = all_weights(runtime, plan, places[0]);
  for (size_t i = 0; i < change.size(); ++i) change[i] -= start[i];
  return change;
}

}  // namespace canzona::test
