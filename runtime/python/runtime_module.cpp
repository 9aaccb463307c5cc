// The C API for canzona.torch. Memory is passed as addresses, so nothing here links against PyTorch.

#include <malloc.h>
#include <nanobind/nanobind.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <algorithm>
#include <array>
#include <canzona/canzona.hpp>

namespace nb = nanobind;
using namespace canzona;

namespace {

// NOLINTNEXTLINE(performance-no-int-to-ptr)
void* pointer(uintptr_t address) { return reinterpret_cast<void*>(address); }
float* floats(uintptr_t address) { return static_cast<float*>(pointer(address)); }
uintptr_t address(const void* memory) { return reinterpret_cast<uintptr_t>(memory); }

std::vector<int> group_ranks(const RankPlan& plan, int group) {
  int members = 0;
  const int* ranks = nullptr;
  check(canzona_plan_group(plan.get(), static_cast<canzona_group>(group), &members, &ranks));
  return {ranks, ranks + members};
}

/// Calls into Python. Returns null, or the exception's text, which `failure` keeps.
template <class Call>
const char* failure_of(std::string& failure, const Call& call) {
  const nb::gil_scoped_acquire lock;
  try {
    call();
    return nullptr;
  } catch (const nb::python_error& error) {
    return (failure = nb::repr(error.value()).c_str()).c_str();
  }
}

/// Forwards collectives to a Python object with `start` and `wait`.
class PythonCollectives {
 public:
  PythonCollectives(nb::object target, const RankPlan& plan) : target_(std::move(target)) {
    for (int group = 0; group < CANZONA_GROUP_COUNT; ++group)
      members_.push_back(group_ranks(plan, group).size());
  }
  const canzona_collectives callbacks{sizeof callbacks, this, start, wait};

 private:
  template <class Call>
  static const char* forward(void* user, const Call& call) {
    auto& self = *static_cast<PythonCollectives*>(user);
    return failure_of(self.failure_, [&] { call(self); });
  }

  static const char* start(void* user, const canzona_collective* c) {
    return forward(user, [c](PythonCollectives& self) {
      const size_t members = c->kind == CANZONA_ALL_REDUCE ? 1 : self.members_[c->group];
      self.target_.attr("start")(
          address(c), static_cast<int>(c->kind), static_cast<int>(c->group), static_cast<int>(c->dtype),
          address(c->data), std::vector(c->counts, c->counts + members), address(c->received),
          std::vector(c->received_counts,
                      c->received_counts + (c->kind == CANZONA_ALL_TO_ALL ? members : 0)));
    });
  }
  static const char* wait(void* user, const canzona_collective* c, double timeout) {
    return forward(user, [=](PythonCollectives& self) { self.target_.attr("wait")(address(c), timeout); });
  }

  nb::object target_;
  std::vector<size_t> members_;
  std::string failure_;
};

/// Forwards a matrix optimizer's calls to a Python object with `name`, `state_floats` and `update`.
class PythonOptimizer {
 public:
  explicit PythonOptimizer(nb::object target)
      : target_(std::move(target)), name_(nb::cast<std::string>(target_.attr("name"))) {}

 private:
  static int64_t state_floats(void* user, int64_t rows, int64_t cols) {
    const nb::gil_scoped_acquire lock;
    return nb::cast<int64_t>(static_cast<PythonOptimizer*>(user)->target_.attr("state_floats")(rows, cols));
  }
  static const char* update(void* user, const canzona_update* u) {
    auto& self = *static_cast<PythonOptimizer*>(user);
    return failure_of(self.failure_, [&] {
      self.target_.attr("update")(u->rows, u->cols, address(u->matrix), address(u->state), u->step);
    });
  }

  nb::object target_;
  std::string name_;
  std::string failure_;

 public:
  const canzona_optimizer callbacks{sizeof callbacks, this, name_.c_str(), nullptr, state_floats, update};
};

/// Hands a line to `logging`, with that module's number for the level.
void log_to_python(void* /*user*/, canzona_log_level level, const char* line) {
  std::string ignored;  // a handler that fails must not fail the step
  failure_of(ignored, [&] {
    nb::module_::import_("logging").attr("getLogger")("canzona").attr("log")(50 - 10 * level, "%s", line);
  });
}

/// The runtime is destroyed first, because it may still call the others.
struct BoundRuntime {
  std::unique_ptr<PythonCollectives> collectives;
  std::unique_ptr<PythonOptimizer> optimizer;
  std::optional<Runtime> runtime;
  size_t tensors = 0;
  size_t arrays = 0;  // of state, once counted. A reload does not change that

  BoundRuntime() = default;
  BoundRuntime(BoundRuntime&&) = default;
  ~BoundRuntime() {
    const nb::gil_scoped_release unlocked;  // a thread that it joins may be waiting to log
    runtime.reset();
  }
};

void create(BoundRuntime* self, const RankPlan& plan, const std::vector<std::string>& settings,
            const std::vector<int>& tensor_groups, uintptr_t parameters, uintptr_t gradients, int wire,
            int threads, double timeout, const nb::object& collectives, std::optional<int> cuda_device,
            uintptr_t stream, const nb::bytes& nccl_id, int tp_wire, int gathers_ahead, int log_level,
            uintptr_t sgemm, const nb::object& optimizer, bool in_place, int registration,
            const std::vector<int>& part_groups) {
  if (std::ssize(tensor_groups) != plan.info().tensors ||
      (!part_groups.empty() && part_groups.size() != tensor_groups.size()))
    throw nb::value_error("tensor_groups and part_groups need an entry for each tensor");
  BoundRuntime made;
  made.tensors = tensor_groups.size();
  std::vector<const char*> texts(settings.size());
  std::ranges::transform(settings, texts.begin(), &std::string::c_str);
  if (!collectives.is_none()) made.collectives = std::make_unique<PythonCollectives>(collectives, plan);
  if (!optimizer.is_none()) made.optimizer = std::make_unique<PythonOptimizer>(optimizer);
  const canzona_config config{.size = sizeof config,
                              .backend = cuda_device ? CANZONA_CUDA : CANZONA_CPU,
                              .threads = threads,
                              .timeout_seconds = timeout,
                              .wire = static_cast<canzona_dtype>(wire),
                              .groups = static_cast<int>(texts.size()),
                              .group_settings = texts.data(),
                              .tensor_groups = tensor_groups.data(),
                              .parameters = pointer(parameters),
                              .gradients = pointer(gradients),
                              .collectives = made.collectives ? &made.collectives->callbacks : nullptr,
                              .optimizer = made.optimizer ? &made.optimizer->callbacks : nullptr,
                              .cuda_device = cuda_device.value_or(0),
                              .cuda_stream = pointer(stream),
                              .nccl_id = nccl_id.size() == CANZONA_NCCL_ID_BYTES ? nccl_id.c_str() : nullptr,
                              .tp_wire = static_cast<canzona_dtype>(tp_wire),
                              .gathers_ahead = gathers_ahead,
                              .log_level = static_cast<canzona_log_level>(log_level),
                              .log = log_to_python,
                              .sgemm = reinterpret_cast<canzona_sgemm>(pointer(sgemm)),
                              .in_place = in_place ? 1 : 0,
                              .registration = static_cast<canzona_registration>(registration),
                              .part_groups = part_groups.empty() ? nullptr : part_groups.data()};
  {
    const nb::gil_scoped_release unlocked;
#ifdef __GLIBC__
    malloc_trim(0);  // the parameters have just left their old memory, which would otherwise stay resident
#endif
    made.runtime.emplace(plan, config);
  }
  new (self) BoundRuntime(std::move(made));
}

/// `columns` are the fields of canzona_place, each with a value for every one of `tensors`. The last may be
/// left out.
void place(BoundRuntime& self, const std::vector<int>& tensors,
           const std::vector<std::vector<uintptr_t>>& columns) {
  std::vector<canzona_place> places(self.tensors);
  for (size_t i = 0; i < tensors.size(); ++i) {
    const auto field = [&](size_t column) { return columns.at(column).at(i); };
    places.at(tensors[i]) = {pointer(field(0)),
                             floats(field(1)),
                             pointer(field(2)),
                             static_cast<canzona_dtype>(field(3)),
                             floats(field(4)),
                             floats(field(5)),
                             floats(field(6)),
                             floats(field(7)),
                             columns.size() > 8 ? floats(field(8)) : nullptr};
  }
  check(canzona_place_tensors(self.runtime->get(), places.data(), sizeof(canzona_place)));
}

void bind_structs(nb::module_& m) {
  using Info = canzona_plan_info;
  nb::class_<Info>(m, "PlanInfo")
      .def_ro("tensors", &Info::tensors)
      .def_ro("buckets", &Info::buckets)
      .def_ro("parameter_bytes", &Info::parameter_bytes)
      .def_ro("gradient_bytes", &Info::gradient_bytes);
  using Tensor = canzona_tensor_info;
  nb::class_<Tensor>(m, "TensorInfo")
      .def_ro("name", &Tensor::name)
      .def_prop_ro("is_matrix", [](const Tensor& t) { return t.is_matrix != 0; })
      .def_ro("tied_to", &Tensor::tied_to)
      .def_ro("bucket", &Tensor::bucket)
      .def_prop_ro("dtype", [](const Tensor& t) { return static_cast<int>(t.dtype); })
      .def_prop_ro("shape", [](const Tensor& t) { return std::vector(t.shape, t.shape + t.dimensions); })
      .def_ro("numel", &Tensor::numel)
      .def_ro("slot_numel", &Tensor::slot_numel)
      .def_ro("parameter_offset", &Tensor::parameter_offset)
      .def_ro("gradient_offset", &Tensor::gradient_offset)
      .def_prop_ro("gradient_dtype", [](const Tensor& t) { return static_cast<int>(t.gradient_dtype); })
      .def_prop_ro("has_elementwise_parts", [](const Tensor& t) { return t.has_elementwise_parts != 0; });
  using Bucket = canzona_bucket_info;
  nb::class_<Bucket>(m, "BucketInfo")
      .def_prop_ro("group", [](const Bucket& b) { return static_cast<int>(b.group); })
      .def_prop_ro("dtype", [](const Bucket& b) { return static_cast<int>(b.dtype); })
      .def_ro("numel", &Bucket::numel)
      .def_ro("parameter_offset", &Bucket::parameter_offset)
      .def_ro("gradient_offset", &Bucket::gradient_offset)
      .def_prop_ro("gradient_dtype", [](const Bucket& b) { return static_cast<int>(b.gradient_dtype); });
  using State = canzona_state;
  nb::class_<State>(m, "State")
      .def_ro("tensor", &State::tensor)
      .def_ro("field", &State::field)
      .def_prop_ro("dtype", [](const State& s) { return static_cast<int>(s.dtype); })
      .def_ro("total_rows", &State::total_rows)
      .def_ro("total_cols", &State::total_cols)
      .def_ro("row", &State::row)
      .def_ro("col", &State::col)
      .def_ro("rows", &State::rows)
      .def_ro("cols", &State::cols)
      .def_ro("row_stride", &State::row_stride)
      .def_prop_ro("data", [](const State& s) { return address(s.data); });
  nb::class_<canzona_report>(m, "Report")
      .def_ro("steps", &canzona_report::steps)
      .def_ro("zero_gradients", &canzona_report::zero_gradients)
      .def_ro("gradient_norm", &canzona_report::gradient_norm)
      .def_prop_ro("idle", [](const canzona_report& r) { return r.idle != 0; })
      .def_prop_ro("skipped", [](const canzona_report& r) { return r.skipped != 0; });
}

void bind_runtime(nb::module_& m) {
  using Self = BoundRuntime&;
  const auto unlocked = nb::call_guard<nb::gil_scoped_release>();
  nb::class_<BoundRuntime>(m, "Runtime")
      .def("__init__", create, nb::arg("plan"), nb::arg("settings"), nb::arg("tensor_groups"),
           nb::arg("parameters"), nb::arg("gradients"), nb::arg("wire"), nb::arg("threads"),
           nb::arg("timeout"), nb::arg("collectives").none(), nb::arg("cuda_device").none(),
           nb::arg("stream"), nb::arg("nccl_id"), nb::arg("tp_wire"), nb::arg("gathers_ahead"),
           nb::arg("log_level"), nb::arg("sgemm"), nb::arg("optimizer").none(), nb::arg("in_place"),
           nb::arg("registration") = 0, nb::arg("part_groups") = std::vector<int>())
      .def(
          "offload", [](Self r) { r.runtime->offload(); }, unlocked)
      .def(
          "reload",
          [](Self r, uintptr_t parameters, uintptr_t gradients) {
            r.runtime->reload(pointer(parameters), pointer(gradients));
          },
          unlocked)
      .def("held_bytes",
           [](Self r) { return r.runtime->memory().state_bytes + r.runtime->memory().scratch_bytes; })
      .def(
          "abort", [](Self r) { r.runtime->abort(); }, unlocked)
      .def("set_lr_address",
           [](Self r, int group, uintptr_t lr) {
             check(canzona_set_lr_address(r.runtime->get(), group, floats(lr)));
           })
      .def("borrowed_bytes", [](Self r) { return r.runtime->memory().borrowed_bytes; })
      .def("state_sizes",
           [](Self r, int tensor) {
             std::pair<int64_t, int64_t> sizes;
             check(canzona_state_sizes(r.runtime->get(), tensor, &sizes.first, &sizes.second));
             return sizes;
           })
      .def("place", place, unlocked)
      .def(
          "measure",
          [](Self r, uintptr_t squares) {
            check(canzona_measure_in_place(r.runtime->get(), static_cast<double*>(pointer(squares))));
          },
          unlocked)
      .def(
          "step_in_place",
          [](Self r, uintptr_t squares, uintptr_t scratch) {
            check(canzona_step_in_place(r.runtime->get(), static_cast<double*>(pointer(squares)),
                                        pointer(scratch)));
          },
          unlocked)
      .def(
          "set_stream",
          [](Self r, uintptr_t stream) { check(canzona_set_stream(r.runtime->get(), pointer(stream))); },
          unlocked)
      .def("set", [](Self r, int group, const std::string& name,
                     double value) { r.runtime->set(group, name, value); })
      .def(
          "gradient_ready", [](Self r, int tensor) { r.runtime->gradient_ready(tensor); }, unlocked)
      .def(
          "gradient_absent", [](Self r, int tensor) { r.runtime->gradient_absent(tensor); }, unlocked)
      .def(
          "reduce_gradients", [](Self r) { r.runtime->reduce_gradients(); }, unlocked)
      .def(
          "resume_accumulation", [](Self r) { r.runtime->resume_accumulation(); }, unlocked)
      .def(
          "step",
          [](Self r, double max_norm, double loss_scale, bool reduced, bool count_zeros) {
            const canzona_step_options options{sizeof options, max_norm, loss_scale, reduced ? 1 : 0,
                                               count_zeros ? 1 : 0};
            check(canzona_step(r.runtime->get(), &options));
          },
          nb::arg("max_norm"), nb::arg("loss_scale"), nb::arg("reduced"), nb::arg("count_zeros") = false,
          unlocked)
      .def(
          "await_parameters", [](Self r, int tensor) { r.runtime->await_parameters(tensor); }, unlocked)
      .def(
          "scale_rows",
          [](Self r, const std::vector<std::pair<int, std::vector<float>>>& scales) {
            std::vector<int> tensors;
            std::vector<int64_t> rows;
            std::vector<const float*> factors;
            for (const auto& [tensor, list] : scales) {
              tensors.push_back(tensor);
              rows.push_back(std::ssize(list));
              factors.push_back(list.data());
            }
            check(canzona_scale_rows(r.runtime->get(), static_cast<int>(scales.size()), tensors.data(),
                                     rows.data(), factors.data()));
          },
          unlocked)
      .def(
          "report", [](Self r) { return r.runtime->report(); }, unlocked)
      .def("take_warning",
           [](Self r) -> std::optional<std::string> {
             const char* warning = canzona_take_warning(r.runtime->get());
             return warning != nullptr ? std::optional(warning) : std::nullopt;
           })
      .def(
          "save",
          [](Self r, const std::string& folder, const std::string& note) { r.runtime->save(folder, note); },
          unlocked)
      .def(
          "load", [](Self r, const std::string& folder) { return r.runtime->load(folder); }, unlocked)
      .def(
          "state",
          [](Self r, bool refresh) {
            if (refresh || r.arrays == 0) r.arrays = r.runtime->state_count();
            std::vector<canzona_state> all(r.arrays);
            for (size_t i = 0; i < all.size(); ++i) all[i] = r.runtime->state(static_cast<int>(i));
            return all;
          },
          nb::arg("refresh") = true)
      .def(
          "publish_masters", [](Self r) { check(canzona_publish_masters(r.runtime->get())); }, unlocked)
      .def(
          "gradient_norm",
          [](Self r, double loss_scale, bool reduced) {
            const canzona_step_options options{sizeof options, 0, loss_scale, reduced ? 1 : 0};
            double norm = 0;
            check(canzona_gradient_norm(r.runtime->get(), &options, &norm));
            return norm;
          },
          unlocked)
      .def(
          "read",
          [](Self r, uintptr_t host, uintptr_t device, size_t bytes) {
            check(canzona_read(r.runtime->get(), pointer(host), pointer(device), bytes));
          },
          unlocked)
      .def(
          "write",
          [](Self r, uintptr_t device, uintptr_t host, size_t bytes) {
            check(canzona_write(r.runtime->get(), pointer(device), pointer(host), bytes));
          },
          unlocked);
}

}  // namespace

NB_MODULE(_runtime, m) {
  nb::set_leak_warnings(false);  // an optimizer that is alive at exit is no leak
  nb::register_exception_translator([](const std::exception_ptr& thrown, void*) {
    try {
      std::rethrow_exception(thrown);
    } catch (const Failure& failure) {
      const bool bad_input = failure.status() == CANZONA_BAD_INPUT || failure.status() == CANZONA_FILE_ERROR;
      const nb::object input_error = nb::module_::import_("canzona._planner").attr("Error");
      PyErr_SetString(bad_input ? input_error.ptr() : PyExc_RuntimeError, failure.what());
    }
  });
  bind_structs(m);
  nb::class_<RankPlan>(m, "RankPlan")
      .def("__init__",
           [](RankPlan* self, const std::string& text, int rank, int world_size, int dtype) {
             canzona_plan* plan = nullptr;
             check(canzona_plan_parse(text.c_str(), rank, world_size, static_cast<canzona_dtype>(dtype),
                                      &plan));
             new (self) RankPlan(plan);
           })
      .def("info", &RankPlan::info)
      .def("tensor", &RankPlan::tensor, nb::keep_alive<0, 1>())
      .def("bucket", &RankPlan::bucket)
      .def("group", group_ranks);
  bind_runtime(m);
  m.def("cpu_has_bf16", [] { return canzona_cpu_has_bf16() != 0; });
  m.def("nccl_id", [] {
    std::array<char, CANZONA_NCCL_ID_BYTES> id{};
    check(canzona_nccl_id(id.data()));
    return nb::bytes(id.data(), id.size());
  });
}
