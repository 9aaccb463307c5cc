#include "tools/run/trainer.h"

#include <omp.h>

#include <algorithm>
#include <ctime>
#include <nlohmann/json.hpp>
#include <thread>

namespace canzona::run {
namespace {

canzona_dtype public_dtype(std::optional<DType> dtype) {
  if (!dtype) return CANZONA_DTYPE_DEFAULT;
  return dtype == DType::kFp32 ? CANZONA_FP32 : CANZONA_BF16;
}

/// This rank's share of the machine, within its CPU binding and OMP_NUM_THREADS.
int default_threads(const World& world) {
  const int cores = static_cast<int>(std::thread::hardware_concurrency());
  return std::max(1, std::min(omp_get_max_threads(), cores / world.local_size));
}

double thread_cpu_seconds() {
  timespec time{};
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
  return static_cast<double>(time.tv_sec) + static_cast<double>(time.tv_nsec) * 1e-9;
}

}  // namespace

Trainer::Trainer(const RunOptions& run_options, const World& job)
    : options(run_options),
      world(job),
      rank_plan(options.plan, world.rank, options.calibrate.empty() ? world.size : 0,
                public_dtype(options.dtype)),
      plan(load_plan(options.plan)),
      timing(world.rank, !options.trace.empty()),
      given_(options.settings),
      config_(defaults<canzona_config>()) {
  const bool cuda = options.backend == BackendName::kCuda;
  // The same command then does the same arithmetic on every CPU.
  const bool in_fp32 = options.dtype ? options.dtype == DType::kFp32 : !cuda;
  if (plan.options.optimizer == "muon" && in_fp32 && !plan.options.settings.contains("precision"))
    given_.emplace("precision", "fp32");
  within("--set", [&] { complete_settings(plan.options.optimizer, given_); });
  config_.threads = options.threads > 0 ? options.threads : default_threads(world);
  omp_set_dynamic(0);
  omp_set_num_threads(std::min(config_.threads, omp_get_thread_limit()));  // for the reference's BLAS
  config_.timeout_seconds = options.timeout_seconds;
  config_.wire = public_dtype(options.wire);
  config_.tp_wire = public_dtype(options.tp_wire);
  config_.gathers_ahead = options.gathers_ahead.value_or(0);
  config_.registration = static_cast<canzona_registration>(options.registration);
  config_.log_level = options.verbose ? CANZONA_LOG_DEBUG : CANZONA_LOG_OFF;
  if (cuda) {
    int gpus = 0;
    check(canzona_cuda_devices(&gpus));
    config_.backend = CANZONA_CUDA;
    config_.cuda_device = world.local_rank % gpus;
  }
  const Ties ties = find_ties(plan);
  for (int t = 0; t < count_of(plan.manifest.tensors); ++t) {
    tensors.emplace_back(plan, t, world.rank, ties);
    const canzona_tensor_info info = rank_plan.tensor(t);
    if (info.bucket < 0 || info.tied_to >= 0) continue;
    if (info.numel != tensors[t].local_numel()) {
      fail(Fault::kDevice, "\"{}\": the runtime gives rank {} {} elements, and the manifest {}",
           printable(info.name), world.rank, info.numel, tensors[t].local_numel());
    }
    held.push_back(t);
  }
}

/// Lion's betas are short binary fractions, so that its mixtures, and so their signs, are exact in fp32.
Settings Trainer::elementwise_settings() const {
  if (!options.lion) return complete_settings("adamw", {{"lr", 0.01}});
  return complete_settings("adamw", {{"lr", 0.01}, {"rule", "lion"}, {"beta1", 0.75}, {"beta2", 0.5}});
}

void Trainer::calibrate() {
  const std::string settings = settings_to_json(given_).dump();
  const char* text = settings.c_str();
  canzona_config config = config_;
  config.groups = 1;
  config.group_settings = &text;
  check(canzona_calibrate(rank_plan.get(), &config, options.calibrate.c_str()));
}

template <class T, class Value>
void Trainer::write(int tensor, void* target, const Value& value) {
  constexpr int64_t kChunk = 1 << 20;
  const int64_t numel = tensors[tensor].local_numel();
  std::vector<T> chunk(std::min(kChunk, numel));
  tensors[tensor].for_each_element([&](int64_t local, int64_t global) {
    const int64_t at = local % kChunk;
    chunk[at] = value(global);
    if (at + 1 == kChunk || local + 1 == numel) {
      check(canzona_write(runtime_->get(), static_cast<T*>(target) + (local - at), chunk.data(),
                          (at + 1) * sizeof(T)));
    }
  });
}

void Trainer::start() {
  std::map<std::string, int> group_of;
  std::vector<const char*> texts;
  std::vector<int> tensor_groups(tensors.size());
  std::vector<int> part_groups(tensors.size());
  const auto group_with = [&](const Settings& chosen) {
    const auto [entry, fresh] = group_of.try_emplace(settings_to_json(chosen).dump(), count_of(texts));
    if (fresh) {
      texts.push_back(entry->first.c_str());
      base_lr_.push_back(number_of(chosen, "lr"));
    }
    return entry->second;
  };
  for (const int t : held) {
    tensor_groups[t] = group_with(settings(t));
    if (tensors[t].spec.has_elementwise_parts()) part_groups[t] = group_with(elementwise_settings());
  }
  canzona_config config = config_;
  config.groups = count_of(texts);
  config.group_settings = texts.data();
  config.tensor_groups = tensor_groups.data();
  config.part_groups = part_groups.data();
  config.trace = options.phases ? &Timing::record : nullptr;
  config.trace_user = &timing;

  std::array<char, CANZONA_NCCL_ID_BYTES> id{};
  if (world.size > 1 && config.backend == CANZONA_CUDA) {
    if (world.rank == 0) check(canzona_nccl_id(id.data()));
    world.broadcast(id.data(), count_of(id));
    config.nccl_id = id.data();
  } else if (world.size > 1) {
    canzona_mpi* mpi = nullptr;
    if (const char* failure =
            canzona_mpi_create(static_cast<const void*>(&world.comm), rank_plan.get(), &config, &mpi))
      reject("{}", failure);
    mpi_.reset(mpi);
  }
  runtime_.emplace(rank_plan, config);

  for (const int t : held) {
    const canzona_tensor_info info = rank_plan.tensor(t);
    if (info.dtype == CANZONA_FP32) {
      write<float>(t, runtime_->parameters(info), [&](int64_t i) { return tensors[t].initial_weight(i); });
    } else {
      write<uint16_t>(t, runtime_->parameters(info),
                      [&](int64_t i) { return to_bf16(tensors[t].initial_weight(i)); });
    }
  }
}

StepTime Trainer::step() {
  const int64_t step = runtime_->report().steps + 1;
  for (int group = 0; group < count_of(base_lr_); ++group)
    runtime_->set(group, "lr", base_lr_[group] * schedule(step));
  if (options.offload) {
    runtime_->offload();
    runtime_->reload();
  }
  for (const int t : held) {
    const canzona_tensor_info info = rank_plan.tensor(t);
    const auto value = [&](int64_t i) { return tensors[t].gradient(step, i); };
    if (info.gradient_dtype == CANZONA_FP32) {
      write<float>(t, runtime_->gradient(info), value);
    } else {
      write<uint16_t>(t, runtime_->gradient_as<uint16_t>(info), [&](int64_t i) { return to_bf16(value(i)); });
    }
  }
  world.barrier();
  timing.take_phases();

  const int64_t begin = monotonic_nanoseconds();
  const double cpu_begin = thread_cpu_seconds();
  for (auto t = held.rbegin(); t != held.rend(); ++t) runtime_->gradient_ready(*t);
  runtime_->step(options.clip);
  runtime_->await_parameters();
  const bool skipped = runtime_->report().skipped != 0;
  StepTime time{static_cast<double>(monotonic_nanoseconds() - begin) * 1e-9, thread_cpu_seconds() - cpu_begin,
                timing.take_phases()};

  if (skipped) fail(Fault::kDevice, "step {} was skipped, though every gradient was finite", step);
  print_warnings();
  return time;
}

double Trainer::row_factor(int tensor, int64_t element) const {
  const Tensor& spec = tensors[tensor].spec;
  if (spec.update != Update::kMatrix || spec.stacked || spec.tp_pad > 0 || tensors[tensor].crosses_stages)
    return 1;
  return element / (spec.numel() / spec.shape[0]) % 3 == 0 ? static_cast<float>(options.scale_rows) : 1;
}

void Trainer::scale_rows() {
  for (const int t : held) {
    const Tensor& spec = tensors[t].spec;
    if (row_factor(t, 0) == 1) continue;
    const int64_t rows = spec.shape[0];
    std::vector<float> factors(rows);
    for (int64_t row = 0; row < rows; ++row)
      factors[row] = static_cast<float>(row_factor(t, row * (spec.numel() / rows)));
    const float* const list = factors.data();
    check(canzona_scale_rows(runtime_->get(), 1, &t, &rows, &list));
  }
  runtime_->await_parameters();
}

void Trainer::print_warnings(bool wanted) {
  while (const char* warning = canzona_take_warning(runtime_->get())) {
    if (wanted) fmt::print(stderr, "rank {}: warning: {}\n", world.rank, warning);
  }
}

}  // namespace canzona::run
