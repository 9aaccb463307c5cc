#include "tests/runtime/ranks/job.h"

#include <unistd.h>

#include <cmath>
#include <filesystem>
#include <thread>

#include "runtime/device/scalar.h"
#include "tests/catch.h"
#include "tests/plans.h"

using namespace canzona;

namespace {

struct Mpi {
  Mpi() {
    int provided = 0;
    MPI_Init_thread(nullptr, nullptr, MPI_THREAD_MULTIPLE, &provided);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Bcast(&run, 1, MPI_INT, 0, MPI_COMM_WORLD);
  }
  ~Mpi() {
    std::error_code ignored;
    if (rank == 0) std::filesystem::remove_all(folder(), ignored);
    MPI_Finalize();
  }
  std::string folder() const { return "scratch-" + std::to_string(run); }
  int rank = 0;
  int run = getpid();
};

const Mpi& mpi() {
  static const Mpi instance;
  return instance;
}

int rank_in(MPI_Comm comm) {
  int rank = 0;
  MPI_Comm_rank(comm, &rank);
  return rank;
}

RankPlan open(const Plan& plan, int rank, canzona_dtype dtype) {
  canzona_plan* opened = nullptr;
  check(canzona_plan_parse(write_plan(plan).c_str(), rank, 0, dtype, &opened));
  return RankPlan(opened);
}

Pointer parameters_of(Runtime& runtime, const canzona_tensor_info& info) {
  return {runtime.parameters(info), info.dtype == CANZONA_FP32 ? Scalar::kFp32 : Scalar::kBf16};
}

}  // namespace

int world_rank() { return mpi().rank; }
std::string shared_folder(const std::string& name) { return mpi().folder() + "/" + name; }

void on_ranks(int count, const std::function<void(MPI_Comm)>& body) {
  MPI_Comm comm = MPI_COMM_NULL;
  MPI_Comm_split(MPI_COMM_WORLD, world_rank() < count ? 0 : MPI_UNDEFINED, 0, &comm);
  if (comm != MPI_COMM_NULL) {
    body(comm);
    MPI_Comm_free(&comm);
  }
  MPI_Request all_here = MPI_REQUEST_NULL;
  MPI_Ibarrier(MPI_COMM_WORLD, &all_here);
  for (int done = 0; MPI_Test(&all_here, &done, MPI_STATUS_IGNORE) == MPI_SUCCESS && done == 0;)
    std::this_thread::sleep_for(std::chrono::milliseconds(3));
}

template <class Visit>
void Job::for_each_held(const Visit& visit) {
  for (int t = 0; t < count_of(tensors_); ++t) {
    const canzona_tensor_info info = rank_plan.tensor(t);
    if (info.bucket >= 0 && info.tied_to < 0) visit(tensors_[t], info);
  }
}

Job::Job(MPI_Comm comm, const std::string& model, const std::string& flags, JobOptions options)
    : rank(rank_in(comm)),
      plan(plan_of(model, flags)),
      rank_plan(open(plan, rank, options.dtype)),
      comm_(comm),
      options_(std::move(options)) {
  const Ties ties = find_ties(plan);
  for (int t = 0; t < count_of(plan.manifest.tensors); ++t) tensors_.emplace_back(plan, t, rank, ties);
  const std::map<std::string, std::string> suitable{{"muon", R"({"lr": 0.02, "precision": "fp32"})"},
                                                    {"shampoo", R"({"eps": 1})"},
                                                    {"soap", R"({"eps": 0.01})"}};
  const std::array<const char*, 2> settings{
      (options_.matrix == "{}" ? suitable.at(plan.options.optimizer) : options_.matrix).c_str(),
      R"({"lr": 0.01})"};
  auto config = defaults<canzona_config>();
  config.threads = 1;
  config.timeout_seconds = 60;
  config.groups = 2;
  config.wire = options_.wire;
  config.gathers_ahead = options_.gathers_ahead;
  if (options_.has_buffers) {
    config.parameters = (parameters_ = Values(rank_plan.info().parameter_bytes / 4)).data();
    config.gradients = (gradients_ = Values(rank_plan.info().gradient_bytes / 4)).data();
  }
  config.group_settings = settings.data();
  canzona_collectives observed{sizeof observed, this,
                               [](void* self, const canzona_collective* c) {
                                 const Job& job = *static_cast<Job*>(self);
                                 if (job.options_.observer) job.options_.observer(*c);
                                 return job.inner_->start(job.inner_->user, c);
                               },
                               [](void* self, const canzona_collective* c, double timeout) {
                                 const canzona_collectives* inner = static_cast<Job*>(self)->inner_;
                                 return inner->wait(inner->user, c, timeout);
                               }};
  if (plan.topology.world() > 1) {
    canzona_mpi* made = nullptr;
    if (const char* failure =
            canzona_mpi_create(static_cast<const void*>(&comm), rank_plan.get(), &config, &made))
      reject("{}", failure);
    mpi_.reset(made);
    inner_ = std::exchange(config.collectives, &observed);
  }
  runtime_.emplace(rank_plan, config);
  for_each_held([&](const run::StandInTensor& tensor, const canzona_tensor_info& info) {
    parameters_of(*runtime_, info).visit([&](auto* data) {
      tensor.for_each_element(
          [&](int64_t local, int64_t global) { store(data[local], tensor.initial_weight(global)); });
    });
  });
}

void Job::backward(int64_t step, const Edit& edit) {
  for_each_held([&](const run::StandInTensor& tensor, const canzona_tensor_info& info) {
    float* gradient = runtime_->gradient(info);
    tensor.for_each_element([&](int64_t local, int64_t global) {
      const float usual = tensor.gradient(step, global);
      gradient[local] += edit ? edit(tensor.spec.name, global, usual) : usual;
    });
  });
}

Job& Job::train(int steps, const Edit& edit) {
  for (int i = 0; i < steps; ++i) {
    backward(runtime_->report().steps + 1, edit);
    runtime_->step();
  }
  return *this;
}

void Job::move_buffers() {
  for (Values* buffer : {&parameters_, &gradients_}) {
    Values old = std::exchange(*buffer, Values(*buffer));
    std::ranges::fill(old, NAN);
  }
  runtime_->reload(parameters_.data(), gradients_.data());
}

Weights Job::weights() {
  runtime_->await_parameters();
  Weights highest;
  for (const Tensor& tensor : plan.manifest.tensors) {
    if (tensor.trained())
      highest[tensor.name] = Values(2 * tensor.numel(), -INFINITY);  // of the values, then of their negatives
  }
  for_each_held([&](const run::StandInTensor& tensor, const canzona_tensor_info& info) {
    Values& values = highest[tensor.spec.name];
    const int64_t numel = tensor.spec.numel();
    parameters_of(*runtime_, info).visit([&](auto* data) {
      tensor.for_each_element([&](int64_t local, int64_t global) {
        if (global < numel) values[numel + global] = -(values[global] = widen(data[local]));
      });
    });
  });
  for (auto& [name, values] : highest) {
    MPI_Allreduce(MPI_IN_PLACE, values.data(), count_of(values), MPI_FLOAT, MPI_MAX, comm_);
    const auto middle = values.begin() + count_of(values) / 2;
    CHECK(std::equal(values.begin(), middle, middle,
                     [](float most, float negated_least) { return most == -negated_least; }));
    values.erase(middle, values.end());
  }
  return highest;
}

std::string Job::snapshot() {
  const int count = runtime_->state_count();
  std::string bytes(static_cast<const char*>(runtime_->memory().parameters),
                    rank_plan.info().parameter_bytes);
  for (int i = 0; i < count; ++i) {
    const canzona_state state = runtime_->state(i);
    const int64_t width = state.dtype == CANZONA_INT64 ? 8 : 4;
    for (int64_t row = 0; row < state.rows; ++row)
      bytes.append(static_cast<const char*>(state.data) + row * state.row_stride * width, state.cols * width);
  }
  return bytes;
}

double worst_error(const Weights& found, const Weights& expected, const Weights& start) {
  double worst = 0;
  for (const auto& [name, values] : expected) {
    double error = 0;
    double change = 0;
    for (size_t i = 0; i < values.size(); ++i) {
      error += std::pow(found.at(name)[i] - values[i], 2);
      change += std::pow(values[i] - start.at(name)[i], 2);
    }
    if (error != 0 && !(std::sqrt(error / change) <= worst))
      worst = std::isnan(error) ? INFINITY : std::sqrt(error / change);
  }
  return worst;
}

bool matches_one_process(Job& job, const std::string& model, const std::string& flags,
                         const std::function<void(Job&)>& training) {
  Job alone(MPI_COMM_SELF, model, "--dp 1 " + flags);
  const Weights start = alone.weights();
  training(alone);
  const double error = worst_error(job.weights(), alone.weights(), start);
  UNSCOPED_INFO("relative error " << error);
  return alone.weights() != start && error < 1e-4;
}
