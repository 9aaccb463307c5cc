// The C API with ownership and exceptions. See canzona.h for what each call means.
#ifndef CANZONA_CANZONA_HPP
#define CANZONA_CANZONA_HPP

#include <canzona/canzona.h>

#include <memory>
#include <stdexcept>
#include <string>

namespace canzona {

class Failure : public std::runtime_error {
 public:
  explicit Failure(canzona_status status) : std::runtime_error(canzona_last_error()), status_(status) {}
  canzona_status status() const { return status_; }

 private:
  canzona_status status_;
};

inline void check(canzona_status status) {
  if (status != CANZONA_OK) throw Failure(status);
}

/// A struct of the C API with its size set and every other field at its default.
template <class Struct>
Struct defaults() {
  Struct value{};
  value.size = sizeof value;
  return value;
}

namespace detail {
template <class Struct, class Function, class... Arguments>
Struct query(Function function, Arguments... arguments) {
  auto result = defaults<Struct>();
  check(function(arguments..., &result));
  return result;
}
}  // namespace detail

/// A plan as one rank sees it.
class RankPlan {
 public:
  /// Takes ownership.
  explicit RankPlan(canzona_plan* plan) : handle_(plan, canzona_plan_destroy) {}
  RankPlan(const std::string& path, int rank, int world_size, canzona_dtype dtype = CANZONA_DTYPE_DEFAULT)
      : RankPlan(nullptr) {
    canzona_plan* plan = nullptr;
    check(canzona_plan_load(path.c_str(), rank, world_size, dtype, &plan));
    handle_.reset(plan);
  }

  const canzona_plan* get() const { return handle_.get(); }
  canzona_plan_info info() const { return detail::query<canzona_plan_info>(canzona_plan_describe, get()); }
  canzona_tensor_info tensor(int index) const {
    return detail::query<canzona_tensor_info>(canzona_plan_tensor, get(), index);
  }
  canzona_bucket_info bucket(int index) const {
    return detail::query<canzona_bucket_info>(canzona_plan_bucket, get(), index);
  }
  canzona_matrix_info matrix(int index) const {
    return detail::query<canzona_matrix_info>(canzona_plan_matrix, get(), index);
  }
  int find(const std::string& name) const {
    int index = 0;
    check(canzona_plan_find(get(), name.c_str(), &index));
    return index;
  }

 private:
  std::unique_ptr<canzona_plan, void (*)(canzona_plan*)> handle_;
};

class Runtime {
 public:
  Runtime(const RankPlan& plan, const canzona_config& config) : handle_(nullptr, canzona_destroy) {
    canzona_runtime* runtime = nullptr;
    check(canzona_create(plan.get(), &config, &runtime));
    handle_.reset(runtime);
  }

  canzona_runtime* get() const { return handle_.get(); }
  /// Leaves this without a runtime.
  void abort() { canzona_abort(handle_.release()); }
  canzona_memory memory() const { return detail::query<canzona_memory>(canzona_get_memory, get()); }
  void* parameters(const canzona_tensor_info& tensor) const {
    return static_cast<char*>(memory().parameters) + tensor.parameter_offset;
  }
  /// With a plan for bf16 gradients, T is a 16-bit type.
  template <class T>
  T* gradient_as(const canzona_tensor_info& tensor) const {
    if (sizeof(T) != (tensor.gradient_dtype == CANZONA_BF16 ? 2 : 4))
      throw std::invalid_argument(std::string("the gradient of ") + tensor.name + " has another type");
    return reinterpret_cast<T*>(static_cast<char*>(memory().gradients) + tensor.gradient_offset);
  }
  float* gradient(const canzona_tensor_info& tensor) const { return gradient_as<float>(tensor); }

  void set(int group, const std::string& name, double value) {
    check(canzona_set(get(), group, name.c_str(), value));
  }
  void gradient_ready(int tensor) { check(canzona_gradient_ready(get(), tensor)); }
  void gradient_absent(int tensor) { check(canzona_gradient_absent(get(), tensor)); }
  void reduce_gradients() { check(canzona_reduce_gradients(get())); }
  void resume_accumulation() { check(canzona_resume_accumulation(get())); }
  void step(double max_gradient_norm = 0, double loss_scale = 1) {
    auto options = defaults<canzona_step_options>();
    options.max_gradient_norm = max_gradient_norm;
    options.loss_scale = loss_scale;
    check(canzona_step(get(), &options));
  }
  void await_parameters(int tensor = -1) { check(canzona_await_parameters(get(), tensor)); }
  canzona_report report() { return detail::query<canzona_report>(canzona_get_report, get()); }
  void offload() { check(canzona_offload(get())); }
  void reload(void* parameters = nullptr, void* gradients = nullptr) {
    check(canzona_reload(get(), parameters, gradients));
  }
  void save(const std::string& folder, const std::string& note = "") {
    check(canzona_save(get(), folder.c_str(), note.c_str()));
  }
  /// Returns the note.
  std::string load(const std::string& folder) {
    const char* note = nullptr;
    check(canzona_load(get(), folder.c_str(), &note));
    return note;
  }

  int state_count() {
    int count = 0;
    check(canzona_state_count(get(), &count));
    return count;
  }
  canzona_state state(int index) const {
    return detail::query<canzona_state>(canzona_get_state, get(), index);
  }

 private:
  std::unique_ptr<canzona_runtime, void (*)(canzona_runtime*)> handle_;
};

}  // namespace canzona

#endif
