#include "tests/cuda/async_trainer.h"

#include <algorithm>
#include <cstring>
#include <random>

namespace canzona::test {

void must(int status) {
  if (status != 0) throw std::logic_error("a call of the test's own failed");
}

template <class Body>
void AsyncTrainer::on_gpu(const Body& body) const {
  if (config_.backend != CANZONA_CUDA) return;
  int before = 0;
  must(cudaGetDevice(&before));
  must(cudaSetDevice(config_.cuda_device));
  body();
  must(cudaSetDevice(before));
}

AsyncTrainer::AsyncTrainer(const RankPlan& plan, const canzona_config& config,
                           std::vector<cudaStream_t> streams)
    : runtime(plan, config), config_(config), rank_(plan.info().rank), streams_(std::move(streams)) {
  for (int t = 0; t < plan.info().tensors; ++t) {
    const canzona_tensor_info info = plan.tensor(t);
    if (info.bucket < 0 || info.tied_to >= 0) continue;
    held_.push_back({t, info});
    values_.resize(std::max<size_t>(values_.size(), info.numel));
  }
  on_gpu([&] { must(cudaMalloc(&activations_, sizeof(float) * values_.size())); });
  for (const Held& tensor : held_)
    copy(runtime.parameters(tensor.info), values(tensor, 0), tensor.info.numel, cudaMemcpyHostToDevice);
}

AsyncTrainer::~AsyncTrainer() {
  int before = 0;
  if (activations_ == nullptr || cudaGetDevice(&before) != cudaSuccess) return;
  cudaSetDevice(config_.cuda_device);
  cudaFree(activations_);
  cudaSetDevice(before);
}

void AsyncTrainer::step() {
  ++steps_;
  next_stream();
  for (const Held& tensor : held_) {
    runtime.await_parameters(tensor.index);
    copy(activations_, runtime.parameters(tensor.info), tensor.info.numel, cudaMemcpyDeviceToDevice);
    after_each_layer();
  }
  next_stream();
  for (auto tensor = held_.rbegin(); tensor != held_.rend(); ++tensor) {
    copy(runtime.gradient(tensor->info), values(*tensor, 100 * steps_ + rank_), tensor->info.numel,
         cudaMemcpyHostToDevice);
    if (tensor - held_.rbegin() >= first_marked) runtime.gradient_ready(tensor->index);
    after_each_layer();
  }
  next_stream();
  runtime.set(0, "lr", 0.01 * steps_);
  runtime.step(1);
}

std::vector<float> AsyncTrainer::change() {
  runtime.await_parameters();
  std::vector<float> all;
  for (const Held& tensor : held_) {
    std::vector<float> now(tensor.info.numel);
    check(
        canzona_read(runtime.get(), now.data(), runtime.parameters(tensor.info), sizeof(float) * now.size()));
    const float* initial = values(tensor, 0);
    for (size_t i = 0; i < now.size(); ++i) all.push_back(now[i] - initial[i]);
  }
  return all;
}

void AsyncTrainer::copy(void* to, const void* from, int64_t numel, cudaMemcpyKind kind) const {
  const size_t bytes = sizeof(float) * numel;
  if (config_.backend != CANZONA_CUDA && to != nullptr) std::memcpy(to, from, bytes);
  on_gpu(
      [&] { must(cudaMemcpyAsync(to, from, bytes, kind, static_cast<cudaStream_t>(config_.cuda_stream))); });
}

const float* AsyncTrainer::values(const Held& tensor, int seed) {
  std::mt19937 generator(1000 * seed + tensor.index);
  std::generate_n(values_.begin(), tensor.info.numel,
                  [&] { return std::normal_distribution(0.F, 0.1F)(generator); });
  return values_.data();
}

void AsyncTrainer::next_stream() {
  if (streams_.empty()) return;
  config_.cuda_stream = streams_[++moves_ % streams_.size()];
  check(canzona_set_stream(runtime.get(), config_.cuda_stream));
}

}  // namespace canzona::test
