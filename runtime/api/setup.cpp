#include "runtime/api/setup.h"

#include "runtime/api/boundary.h"
#include "runtime/cpu/cpu_device.h"
#include "runtime/cuda/cuda_backend.h"

namespace canzona {
namespace {

class CallbackCommunicator final : public Communicator {
 public:
  CallbackCommunicator(const canzona_collectives& callbacks, double timeout_seconds)
      : callbacks_(callbacks), timeout_seconds_(timeout_seconds) {
    if (callbacks.start == nullptr || callbacks.wait == nullptr)
      reject("collectives needs both start and wait");
  }
  void start(const Convoy& convoy) override {
    for (const Collective* call : convoy.calls) check(callbacks_.start(callbacks_.user, call), *call);
  }
  void await(const Convoy& convoy) override {
    for (const Collective* call : convoy.calls)
      check(callbacks_.wait(callbacks_.user, call, timeout_seconds_), *call);
  }

 private:
  static void check(const char* failure, const Collective& collective) {
    if (failure != nullptr) fail(Fault::kCommunication, "{} failed: {}", collective.label, failure);
  }
  canzona_collectives callbacks_;
  double timeout_seconds_;
};

double timeout_of(const canzona_config& config) {
  if (!(config.timeout_seconds >= 0 && config.timeout_seconds <= 1e9))
    reject("timeout_seconds is {}; it must be from 0 to 1e9", config.timeout_seconds);
  return config.timeout_seconds > 0 ? config.timeout_seconds : CANZONA_DEFAULT_TIMEOUT_SECONDS;
}

Scalar wire_type(canzona_dtype dtype, Scalar otherwise, const char* name) {
  if (dtype == CANZONA_DTYPE_DEFAULT) return otherwise;
  if (dtype != CANZONA_FP32 && dtype != CANZONA_BF16) reject("{} must be fp32 or bf16", name);
  return dtype == CANZONA_BF16 ? Scalar::kBf16 : Scalar::kFp32;
}

Backend make_backend(const canzona_config& config, const Groups& groups) {
  if (config.threads < 0) reject("threads is {}; it must not be negative", config.threads);
  const double timeout = timeout_of(config);
  const bool several = groups.size(CANZONA_WORLD) > 1;
  Backend backend;
  if (config.backend == CANZONA_CUDA) {
    const CudaOptions options{config.cuda_device,
                              config.cuda_stream,
                              config.nccl_comm,
                              config.nccl_id,
                              several && config.collectives == nullptr,
                              timeout};
    backend = cuda_module().create(options, groups);
  } else if (config.backend == CANZONA_CPU) {
    backend.device = make_cpu_device(config.threads, config.sgemm);
  } else {
    reject("there is no back end {}", static_cast<int>(config.backend));
  }
  if (several && !backend.communicator) {
    if (config.collectives == nullptr)
      reject("several ranks on the CPU need config.collectives; see canzona/mpi.h");
    backend.communicator =
        std::make_unique<CallbackCommunicator>(take(config.collectives, "collectives"), timeout);
  }
  backend.device->tracer = {config.trace, config.trace_user};
  return backend;
}

std::unique_ptr<Optimizer> choose_optimizer(const Plan& plan, const canzona_config& config) {
  const std::string& name = plan.options.optimizer;
  if (config.optimizer == nullptr) {
    std::unique_ptr<Optimizer> built_in = make_optimizer(name);
    if (!built_in)
      reject("the plan is for the optimizer \"{}\", which is not built in; supply it in config.optimizer",
             printable(name));
    return built_in;
  }
  const canzona_optimizer callbacks = take(config.optimizer, "optimizer");
  std::unique_ptr<Optimizer> supplied = make_callback_optimizer(callbacks);
  if (lower(callbacks.name) != name)
    reject("the plan is for the optimizer \"{}\", not \"{}\"", printable(name), printable(callbacks.name));
  return supplied;
}

/// Fills in `groups.of_parts`. A group that only parts have is element-wise too.
void assign_parts(const RankLayout& layout, const canzona_config& config,
                  std::vector<std::optional<Update>>& rules, ParameterGroups& groups) {
  // Stages hold different groups, so no choice among a trainer's own would be the same on all.
  const int usual = config.tensor_groups == nullptr ? 1 : -1;
  for (int t = 0; t < count_of(layout.tensors); ++t) {
    if (!layout.holds(t) || !layout.tensor(t).has_elementwise_parts()) continue;
    const int group = config.part_groups != nullptr ? config.part_groups[t] : usual;
    if (group < 0 || group >= count_of(rules) || rules[group] == Update::kMatrix) {
      reject("\"{}\" has parts that get AdamW, so part_groups must give them a group that has no matrices",
             printable(layout.tensor(t).name));
    }
    rules[group] = Update::kElementwise;
    groups.of_parts.resize(layout.tensors.size());
    groups.of_parts[t] = group;
  }
}

void assign_groups(const RankLayout& layout, const canzona_config& config, EngineOptions& options) {
  const bool listed = config.tensor_groups != nullptr;
  if (config.groups < 0 || (!listed && config.groups > 2))
    reject("groups is {}; more than 2 need tensor_groups", config.groups);
  const int count = listed ? std::max(1, config.groups) : 2;
  std::vector<std::optional<Update>> rules(count);
  if (!listed) rules = {Update::kMatrix, Update::kElementwise};
  options.groups.of_tensors.resize(layout.tensors.size());
  for (int t = 0; t < count_of(layout.tensors); ++t) {
    if (!layout.holds(t)) continue;
    const Tensor& tensor = layout.tensor(t);
    const int group = options.groups.of_tensors[t] =
        listed ? config.tensor_groups[t] : (tensor.update == Update::kMatrix ? 0 : 1);
    if (group < 0 || group >= count)
      reject("\"{}\" is in group {}, but there are {} groups", printable(tensor.name), group, count);
    if (rules[group].value_or(tensor.update) != tensor.update) {
      reject("group {} mixes matrices and element-wise tensors, such as \"{}\"", group,
             printable(tensor.name));
    }
    rules[group] = tensor.update;
  }
  assign_parts(layout, config, rules, options.groups);
  for (int group = 0; group < count; ++group) {
    ParameterGroup& made = options.groups.all.emplace_back();
    if (!rules[group]) continue;  // empty on this rank
    const bool matrix = rules[group] == Update::kMatrix;
    made.optimizer = matrix ? layout.plan->options.optimizer : "adamw";
    made.settings = within(fmt::format("group {}", group), [&] {
      return complete_settings(made.optimizer, given_settings(*layout.plan, config, group, matrix));
    });
    made.idle_steps = matrix ? options.optimizer->idle_steps(made.settings) : 0;
  }
}

EngineOptions make_options(const RankLayout& layout, const canzona_config& config) {
  const Scalar wire = wire_type(config.wire, Scalar::kFp32, "wire");
  if (config.gathers_ahead < 0) reject("gathers_ahead is {}; it must not be negative", config.gathers_ahead);
  if (config.registration > CANZONA_SYMMETRIC)
    reject("there is no registration {}", static_cast<int>(config.registration));
  if (config.registration != CANZONA_UNREGISTERED &&
      (config.backend != CANZONA_CUDA || config.collectives != nullptr || config.in_place != 0))
    reject("registration is for flat buffers on CUDA, with the runtime's own NCCL calls");
  EngineOptions options{
      .optimizer = choose_optimizer(*layout.plan, config),
      .flat = {static_cast<char*>(config.parameters), static_cast<char*>(config.gradients), wire,
               wire_type(config.tp_wire, wire, "tp_wire")},
      .wire_is_given = config.wire != CANZONA_DTYPE_DEFAULT || config.tp_wire != CANZONA_DTYPE_DEFAULT,
      .gathers_ahead = config.gathers_ahead,
      .registration = config.registration};
  options.flat.require_aligned();
  assign_groups(layout, config, options);
  return options;
}

Log make_log(const canzona_config& config, int rank) {
  if (config.log_level > CANZONA_LOG_DEBUG)
    reject("there is no log level {}", static_cast<int>(config.log_level));
  const auto forward = [log = config.log, user = config.log_user](LogLevel level, const std::string& line) {
    log(user, static_cast<canzona_log_level>(level), line.c_str());
  };
  return {static_cast<LogLevel>(config.log_level), rank, config.log != nullptr ? forward : Log::Sink()};
}

template <class Kind>
std::unique_ptr<Kind> start_engine(const std::shared_ptr<const RankLayout>& layout,
                                   const canzona_config& config) {
  const Log log = make_log(config, layout->rank());
  try {
    return std::make_unique<Kind>(EngineSetup{layout, make_backend(config, layout->groups), log,
                                              timeout_of(config),
                                              [&] { return make_options(*layout, config); }});
  } catch (const std::exception& error) {
    log(LogLevel::kError, "start-up failed: {}", error.what());
    throw;
  }
}

}  // namespace

Settings given_settings(const Plan& plan, const canzona_config& config, int group, bool matrix) {
  Settings settings;
  if (config.group_settings != nullptr && group < config.groups && config.group_settings[group] != nullptr) {
    settings = read_settings(JsonDocument(config.group_settings[group], "settings").root());
  }
  if (matrix) settings.insert(plan.options.settings.begin(), plan.options.settings.end());
  return settings;
}

DeviceTraits traits_of(const canzona_config& config) {
  Groups alone;
  alone.members.fill({0});
  return make_backend(config, alone).device->traits();
}

std::unique_ptr<Engine> make_engine(const std::shared_ptr<const RankLayout>& layout,
                                    const canzona_config& config) {
  return start_engine<Engine>(layout, config);
}

std::unique_ptr<InPlaceEngine> make_in_place_engine(const RankLayout& layout, const canzona_config& config) {
  return start_engine<InPlaceEngine>(in_place_layout(layout), config);
}

}  // namespace canzona
