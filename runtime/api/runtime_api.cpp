#include <set>

#include "runtime/api/boundary.h"
#include "runtime/api/setup.h"
#include "runtime/checkpoint/checkpoint.h"
#include "runtime/cpu/cpu_gemm.h"
#include "runtime/cuda/cuda_backend.h"

using namespace canzona;

struct canzona_runtime {
  std::unique_ptr<EngineCore> engine;
  std::vector<int> held;
  canzona_status broken = CANZONA_OK;
  std::string first_failure;
  std::string warning;
  std::string note;
  /// The names that canzona_get_state has handed out. An offload drops the engine's own.
  mutable std::set<std::string> fields;
};

namespace {

template <class Kind>
Kind& engine_as(EngineCore& engine) {
  if (auto* found = dynamic_cast<Kind*>(&engine)) return *found;
  fail(Fault::kOrder, "this call is for a runtime {} config.in_place",
       std::is_same_v<Kind, InPlaceEngine> ? "with" : "without");
}

void require_loaded(const EngineCore& engine) {
  if (engine.is_offloaded()) fail(Fault::kOrder, "the optimizer is offloaded; reload it first");
}

/// After a failure that leaves the state unknown, every later call fails too, so that no wrong update can
/// follow.
template <class Kind = Engine, class Body>
canzona_status with_any_engine(canzona_runtime* runtime, const Body& body) noexcept {
  if (runtime == nullptr) return guarded([] { reject("runtime is NULL"); });
  if (runtime->broken != CANZONA_OK) {
    guarded([&] { reject("the runtime failed earlier: {}", runtime->first_failure); });
    return runtime->broken;
  }
  const canzona_status status =
      guarded([&] { body(engine_as<Kind>(*runtime->engine)); }, rank_to_name(runtime->engine->layout()));
  if (status != CANZONA_OK) {
    const Session& session = runtime->engine->session();
    const std::string_view waiting = session.waiting_for();
    guarded([&] {
      session.log(LogLevel::kError, "failed{}{}: {}", waiting.empty() ? "" : " while waiting for the ",
                  waiting, canzona_last_error());
    });
  }
  if (status >= CANZONA_COMMUNICATION_ERROR) {
    runtime->broken = status;
    guarded([&] { runtime->first_failure = canzona_last_error(); });
  }
  return status;
}

/// The same for one that is not offloaded.
template <class Kind = Engine, class Body>
canzona_status with_engine(canzona_runtime* runtime, const Body& body) noexcept {
  return with_any_engine<Kind>(runtime, [&](Kind& engine) {
    require_loaded(engine);
    body(engine);
  });
}

StepOptions step_options(const canzona_step_options* options) {
  const canzona_step_options given = options != nullptr ? take(options, "options") : canzona_step_options{};
  return {given.max_gradient_norm, given.loss_scale == 0 ? 1 : given.loss_scale, given.gradients_reduced != 0,
          given.count_zeros != 0};
}

/// The tensors whose step counts come first in the list of state.
std::vector<int> held_tensors(const RankLayout& layout) {
  std::vector<int> held;
  for (int t = 0; t < count_of(layout.tensors); ++t) {
    if (layout.holds(t)) held.push_back(t);
  }
  return held;
}

}  // namespace

int canzona_cpu_has_bf16() { return CpuGemm::has_bf16() ? 1 : 0; }

canzona_status canzona_cuda_devices(int* count) {
  return guarded([&] { required(count, "count") = cuda_module().devices(); });
}

canzona_status canzona_nccl_id(void* id) {
  return guarded([&] { cuda_module().nccl_id(&required(static_cast<char*>(id), "id")); });
}

canzona_status canzona_create(const canzona_plan* plan, const canzona_config* config,
                              canzona_runtime** runtime) {
  const auto create = [&] {
    required(runtime, "runtime") = nullptr;
    auto made = std::make_unique<canzona_runtime>();
    const std::shared_ptr<const RankLayout>& layout = required(plan, "plan").layout;
    const canzona_config given = config != nullptr ? take(config, "config") : canzona_config{};
    if (given.in_place != 0) {
      made->engine = make_in_place_engine(*layout, given);
    } else {
      made->engine = make_engine(layout, given);
    }
    made->held = held_tensors(*plan->layout);
    *runtime = made.release();
  };
  return guarded(create, plan != nullptr ? rank_to_name(*plan->layout) : -1);
}

void canzona_destroy(canzona_runtime* runtime) { delete runtime; }

void canzona_abort(canzona_runtime* runtime) {
  if (runtime != nullptr) runtime->engine->session().give_up();
  delete runtime;
}

canzona_status canzona_get_memory(const canzona_runtime* runtime, canzona_memory* memory) {
  return guarded([&] {
    const EngineCore* engine = required(runtime, "runtime").engine.get();
    const auto* owning = dynamic_cast<const Engine*>(engine);
    const auto* in_place = dynamic_cast<const InPlaceEngine*>(engine);
    const FlatBuffers flat = owning != nullptr ? owning->flat() : FlatBuffers();
    const Session& session = engine->session();
    give(memory,
         {0, flat.parameters, flat.gradients, session.state_bytes(), session.scratch_bytes(),
          in_place != nullptr ? in_place->loan_bytes() : 0},
         "memory");
  });
}

canzona_status canzona_write(canzona_runtime* runtime, void* device, const void* host, size_t bytes) {
  return with_engine<EngineCore>(runtime, [&](EngineCore& engine) {
    engine.session().device().upload(device, host, static_cast<int64_t>(bytes));
  });
}

canzona_status canzona_read(canzona_runtime* runtime, void* host, const void* device, size_t bytes) {
  return with_engine<EngineCore>(runtime, [&](EngineCore& engine) {
    engine.session().device().download(host, device, static_cast<int64_t>(bytes));
  });
}

canzona_status canzona_set_stream(canzona_runtime* runtime, void* cuda_stream) {
  return with_any_engine<EngineCore>(
      runtime, [&](EngineCore& engine) { engine.session().device().set_stream(cuda_stream); });
}

canzona_status canzona_set(canzona_runtime* runtime, int group, const char* name, double value) {
  return with_any_engine<EngineCore>(
      runtime, [&](EngineCore& engine) { engine.controls().set(group, &required(name, "name"), value); });
}

canzona_status canzona_set_lr_address(canzona_runtime* runtime, int group, const float* lr) {
  return with_any_engine<EngineCore>(
      runtime, [&](EngineCore& engine) { engine.controls().set_lr_address(group, lr); });
}

canzona_status canzona_gradient_ready(canzona_runtime* runtime, int tensor) {
  return with_engine(runtime, [&](Engine& engine) { engine.mark(tensor, true); });
}

canzona_status canzona_gradient_absent(canzona_runtime* runtime, int tensor) {
  return with_engine(runtime, [&](Engine& engine) { engine.mark(tensor, false); });
}

canzona_status canzona_reduce_gradients(canzona_runtime* runtime) {
  return with_engine(runtime, [](Engine& engine) { engine.reduce_gradients(); });
}

canzona_status canzona_resume_accumulation(canzona_runtime* runtime) {
  return with_engine(runtime, [](Engine& engine) { engine.resume_accumulation(); });
}

canzona_status canzona_step(canzona_runtime* runtime, const canzona_step_options* options) {
  return with_engine(runtime, [&](Engine& engine) { engine.step(step_options(options)); });
}

canzona_status canzona_gradient_norm(canzona_runtime* runtime, const canzona_step_options* options,
                                     double* norm) {
  return with_engine(runtime, [&](Engine& engine) {
    double& result = required(norm, "norm");
    result = engine.gradient_norm(step_options(options));
  });
}

canzona_status canzona_publish_masters(canzona_runtime* runtime) {
  return with_engine(runtime, [](Engine& engine) {
    engine.settle("publish the master weights");
    engine.publish();
  });
}

canzona_status canzona_await_parameters(canzona_runtime* runtime, int tensor) {
  return with_any_engine(runtime, [&](Engine& engine) { engine.await_parameters(tensor); });
}

canzona_status canzona_scale_rows(canzona_runtime* runtime, int count, const int* tensors,
                                  const int64_t* rows, const float* const* factors) {
  return with_engine(runtime, [&](Engine& engine) {
    std::vector<std::span<const float>> lists;
    for (int i = 0; i < count; ++i) {
      if (tensors == nullptr || rows == nullptr || factors == nullptr || factors[i] == nullptr)
        reject("tensors, rows or factors is NULL");
      lists.emplace_back(factors[i], std::max<int64_t>(0, rows[i]));
    }
    engine.scale_rows({tensors, lists.size()}, lists);
  });
}

canzona_status canzona_get_report(canzona_runtime* runtime, canzona_report* report) {
  return with_any_engine<EngineCore>(runtime, [&](EngineCore& engine) {
    const StepOutcome outcome = engine.controls().outcome();
    give(report, {0, engine.steps, outcome.skipped, outcome.gradient_norm, outcome.idle, outcome.zeros},
         "report");
  });
}

const char* canzona_take_warning(canzona_runtime* runtime) {
  std::optional<std::string> warning =
      runtime != nullptr ? runtime->engine->session().take_warning() : std::nullopt;
  return warning ? (runtime->warning = std::move(*warning)).c_str() : nullptr;
}

canzona_status canzona_offload(canzona_runtime* runtime) {
  return with_any_engine(runtime, [](Engine& engine) { engine.offload(); });
}

canzona_status canzona_reload(canzona_runtime* runtime, void* parameters, void* gradients) {
  return with_any_engine(runtime, [&](Engine& engine) { engine.reload(parameters, gradients); });
}

canzona_status canzona_save(canzona_runtime* runtime, const char* folder, const char* note) {
  return with_engine(runtime, [&](Engine& engine) {
    save_checkpoint(engine, required_text(folder, "folder"), note != nullptr ? note : "");
  });
}

canzona_status canzona_load(canzona_runtime* runtime, const char* folder, const char** note) {
  return with_engine(runtime, [&](Engine& engine) {
    runtime->note = load_checkpoint(engine, required_text(folder, "folder"));
    if (note != nullptr) *note = runtime->note.c_str();
  });
}

canzona_status canzona_state_count(canzona_runtime* runtime, int* count) {
  return with_engine<EngineCore>(runtime, [&](EngineCore& engine) {
    engine.list_state();
    required(count, "count") = count_of(runtime->held) + count_of(engine.state());
  });
}

canzona_status canzona_get_state(const canzona_runtime* runtime, int index, canzona_state* state) {
  return guarded([&] {
    const EngineCore& engine = *required(runtime, "runtime").engine;
    require_loaded(engine);
    if (index < count_of(runtime->held)) {
      const int tensor = item_at(runtime->held, index, "array of state");
      canzona_state count{
          0, tensor, "step", CANZONA_INT64, 1, 1, 0, 0, 1, 1, &engine.controls().device()[tensor].step, 1};
      if (float* const kept = engine.table()[tensor].step) {
        count.dtype = CANZONA_FP32;
        count.data = kept;
      }
      give(state, count, "state");
      return;
    }
    const StateEntry& e = item_at(engine.state(), index - count_of(runtime->held), "array of state");
    const char* const field = runtime->fields.insert(e.field).first->c_str();
    give(state,
         {0, e.tensor, field, CANZONA_FP32, e.total_rows, e.total_cols, e.row, e.col, e.rows, e.cols, e.data,
          e.stride},
         "state");
  });
}

canzona_status canzona_state_sizes(const canzona_runtime* runtime, int tensor, int64_t* second_moment,
                                   int64_t* radii) {
  return guarded([&] {
    const auto& engine = engine_as<InPlaceEngine>(*required(runtime, "runtime").engine);
    const std::array sizes = engine.state_sizes(item_at(engine.layout().tensors, tensor, "tensor").source);
    required(second_moment, "second_moment") = sizes[0];
    required(radii, "radii") = sizes[1];
  });
}

canzona_status canzona_place_tensors(canzona_runtime* runtime, const canzona_place* places, size_t size) {
  return with_engine<InPlaceEngine>(runtime, [&](InPlaceEngine& engine) {
    if (size != sizeof(canzona_place) && size != offsetof(canzona_place, part_second_moment))
      reject("size is {}; set it to sizeof(canzona_place)", size);
    const auto* const given = reinterpret_cast<const char*>(&required(places, "places"));
    std::vector<canzona_place> all(engine.layout().tensors.size());
    for (size_t t = 0; t < all.size(); ++t) std::memcpy(&all[t], given + t * size, size);
    engine.place(all);
  });
}

canzona_status canzona_measure_in_place(canzona_runtime* runtime, double* squares) {
  return with_engine<InPlaceEngine>(
      runtime, [&](InPlaceEngine& engine) { engine.measure(&required(squares, "squares")); });
}

canzona_status canzona_step_in_place(canzona_runtime* runtime, const double* squares, void* scratch) {
  return with_engine<InPlaceEngine>(
      runtime, [&](InPlaceEngine& engine) { engine.step(&required(squares, "squares"), scratch); });
}
