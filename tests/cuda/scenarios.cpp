// cuda-scenarios SCENARIO PLAN [OPTION...]: drives the C API on the stand-ins, and prints what happened as
// lines of tab-separated fields, for the Python tests to judge.

#include <canzona/mpi.h>
#include <fmt/format.h>
#include <mpi.h>
#include <nccl.h>

#include <algorithm>
#include <cmath>
#include <functional>
#include <set>
#include <sstream>
#include <thread>

#include "tests/cuda/async_trainer.h"
#include "tests/cuda/in_place_trainer.h"
#include "tests/cuda/stand_ins/control.h"

namespace canzona::test {
namespace {

constexpr int kOtherGpu = 7;

void nap() { std::this_thread::sleep_for(std::chrono::milliseconds(1)); }

/// The message of the runtime's failure in `body`, or "".
std::string failure_of(const std::function<void()>& body) {
  try {
    body();
  } catch (const Failure& failure) {
    return failure.what();
  }
  return "";
}

class Scenarios {
 public:
  Scenarios(int rank, int size, const std::string& path, std::set<std::string> options)
      : rank_(rank), plan_(path, rank, size, CANZONA_FP32), options_(std::move(options)) {
    must(cudaSetDevice(rank_));
    if (!has("adopt") && !has("adopt-blocking")) return;
    ncclConfig_t config = NCCL_CONFIG_INITIALIZER;
    config.blocking = has("adopt-blocking") ? 1 : 0;
    const ncclResult_t result = ncclCommInitRankConfig(&comm_, size, fresh_id(), rank, &config);
    must(result == ncclInProgress ? ncclSuccess : result);
  }

  /// The trainer's communicator is still its own to end.
  void finish() const {
    if (comm_ != nullptr) must(ncclCommAbort(comm_));
  }

  /// Three steps on CUDA against three on the CPU.
  void train() {
    std::vector<cudaStream_t> streams(has("streams") ? 2 : 0);
    for (cudaStream_t& stream : streams)
      must(cudaStreamCreateWithPriority(&stream, cudaStreamNonBlocking, 0));
    canzona_config config = cuda_config();
    if (!streams.empty()) config.cuda_stream = streams[0];
    std::vector<float> found;
    {
      AsyncTrainer trainer(plan_, config, streams);
      if (has("elsewhere")) must(cudaSetDevice(kOtherGpu));
      for (int step = 0; step < 3; ++step) trainer.step();
      found = trainer.change();
    }
    int gpu = 0;
    must(cudaGetDevice(&gpu));
    say("gpu", gpu);
    say("last error", static_cast<int>(cudaPeekAtLastError()));
    say_counts();
    must(cudaSetDevice(rank_));
    for (cudaStream_t stream : streams) must(cudaStreamDestroy(stream));

    say_error(found, on_cpu([&](const canzona_config& cpu) {
                AsyncTrainer trainer(plan_, cpu);
                for (int step = 0; step < 3; ++step) trainer.step();
                return trainer.change();
              }));
  }

  /// The same in place, and what the last two steps call.
  void in_place() {
    const auto count = [&](int step) {
      if (step == 1) stand_in::take_counts();
      if (step == 3) say_counts();
    };
    const std::vector<float> found = train_in_place(plan_, cuda_config(), count);
    say_error(found, on_cpu([&](const canzona_config& cpu) { return train_in_place(plan_, cpu); }));
  }

  /// What the second step calls and allocates.
  void steady() {
    AsyncTrainer trainer(plan_, cuda_config());
    say("allocations at start-up", stand_in::host_allocations());
    say("connections at start-up", stand_in::take_counts()["new connection"]);
    trainer.step();
    say("connections in the first step", stand_in::take_counts()["new connection"]);
    const int64_t before = stand_in::host_allocations();
    trainer.step();
    say("allocations", stand_in::host_allocations() - before);
    say("own copies", trainer.copies_per_step());
    say_counts();
  }

  /// The trainer has collectives of its own, on its own communicator, between all layers.
  void interleaved() {
    canzona_config config = cuda_config();
    config.gathers_ahead = has("paced") ? 1 : 0;
    AsyncTrainer trainer(plan_, config);
    if (has("unused-on-rank-1")) trainer.first_marked = rank_;
    if (has("no-marks")) trainer.first_marked = INT32_MAX;
    void* sum = nullptr;
    must(cudaMalloc(&sum, sizeof(float)));
    int layers = 0;
    trainer.after_each_layer = [&] {
      if (layers++ == trainer.copies_per_step()) {
        auto counts = stand_in::take_counts();
        say("gathers before the first layer", counts["ncclAllGather"] + counts["ncclBroadcast"]);
      }
      must(ncclGroupStart());
      must(ncclAllReduce(sum, sum, 1, ncclFloat32, ncclSum, comm_, nullptr));
      must(ncclGroupEnd());
    };
    stand_in::take_counts();
    for (int step = 0; step < 2; ++step) trainer.step();
    say("moved", trainer.change().at(0));
    must(cudaFree(sum));
  }

  /// The eigensolver gives up in fp32, and there is no memory for fp64.
  void full() {
    AsyncTrainer trainer(plan_, cuda_config());
    stand_in::fail_call("cudaMalloc", 0);
    trainer.step();
    say("finite", std::ranges::all_of(trainer.change(), [](float x) { return std::isfinite(x); }));
    const char* const warning = canzona_take_warning(trainer.runtime.get());
    say("warning", warning != nullptr ? warning : "");
  }

  /// Rank 1 stops after a step. The others take one more, and then wait in their own code.
  void stall() {
    AsyncTrainer trainer(plan_, cuda_config(deadline()));
    if (rank_ != 1) {
      say("failure", failure_of([&] {
            trainer.step();
            while (cudaStreamQuery(nullptr) == cudaErrorNotReady) nap();
            trainer.runtime.report();
          }));
      say("next failure", failure_of([&] { trainer.runtime.step(); }));
    }
    stand_in::barrier();
  }

  /// Rank 1 never makes its runtime.
  void absent() {
    for (ncclResult_t state = ncclInProgress; comm_ != nullptr && state == ncclInProgress; nap())
      must(ncclCommGetAsyncError(comm_, &state));
    const canzona_config config = cuda_config(deadline());
    if (rank_ != 1) say("failure", failure_of([&] { Runtime(plan_, config); }));
    stand_in::barrier();
  }

  void wrong_gpu() {
    canzona_config config = cuda_config();
    config.cuda_device = kOtherGpu;
    say("failure", failure_of([&] { Runtime(plan_, config); }));
    must(cudaSetDevice(rank_));
  }

  /// Fails each call in turn, on all ranks: its first use of all, and then its first in a later step. With
  /// "only=PREFIX" options, only the calls that start with one.
  void failures() {
    for (const bool late : {false, true}) {
      const auto when_due = [&](const std::function<void()>& action) {
        return failure_of([&] { short_run(late ? nullptr : action, late ? action : nullptr); });
      };
      must(when_due([] { stand_in::take_counts(); }).empty() ? 0 : 1);
      for (const std::string& call : calls_made()) {
        if (late && call.starts_with("background")) continue;
        waits_for_watchdog_ = call.starts_with("background");
        const std::string failure = when_due([&] { stand_in::fail_call(call, 0); });
        if (stand_in::call_has_failed())
          say("failed", fmt::format("{}\t{}\t{}", call, static_cast<int>(cudaGetLastError()), failure));
        stand_in::fail_call("", 0);
        waits_for_watchdog_ = false;
        stand_in::barrier();
      }
    }
  }

 private:
  bool has(const std::string& option) const { return options_.contains(option); }

  /// From the option "deadline=SECONDS".
  double deadline() const {
    const std::string& option = *options_.lower_bound("deadline=");
    return std::stod(option.substr(option.find('=') + 1));
  }

  template <class T>
  void say(std::string_view key, const T& value) const {
    fmt::print("{}\t{}\t{}\n", rank_, key, value);
    std::fflush(stdout);
  }
  void say_counts() const {
    for (const auto& [call, count] : stand_in::take_counts())
      say("calls", fmt::format("{}\t{}", call, count));
  }

  void say_error(const std::vector<float>& found, const std::vector<float>& expected) const {
    double error = 0;
    double size = 0;
    for (size_t i = 0; i < expected.size(); ++i) {
      error += std::pow(found[i] - expected[i], 2);
      size += std::pow(expected[i], 2);
    }
    say("error", std::sqrt(error / size));
  }

  static ncclUniqueId fresh_id() {
    ncclUniqueId id;
    check(canzona_nccl_id(&id));
    MPI_Bcast(&id, sizeof id, MPI_BYTE, 0, MPI_COMM_WORLD);
    return id;
  }

  canzona_config base_config() const {
    static const char* const settings = R"({"precision": "fp32"})";
    auto config = defaults<canzona_config>();
    config.groups = std::string_view(plan_.info().optimizer) == "muon" ? 1 : 0;
    config.group_settings = &settings;
    config.threads = 1;
    return config;
  }

  canzona_config cuda_config(double timeout_seconds = 20) {
    canzona_config config = base_config();
    config.backend = CANZONA_CUDA;
    config.cuda_device = rank_;
    config.timeout_seconds = timeout_seconds;
    config.nccl_comm = comm_;
    if (has("local") || has("symmetric"))
      config.registration = has("local") ? CANZONA_REGISTERED : CANZONA_SYMMETRIC;
    if (comm_ == nullptr) config.nccl_id = &(id_ = fresh_id());
    stand_in::barrier();
    return config;
  }

  std::vector<float> on_cpu(const std::function<std::vector<float>(const canzona_config&)>& train) const {
    canzona_config config = base_config();
    canzona_mpi* mpi = nullptr;
    MPI_Comm world = MPI_COMM_WORLD;
    must(canzona_mpi_create(static_cast<void*>(&world), plan_.get(), &config, &mpi) == nullptr ? 0 : 1);
    const std::unique_ptr<canzona_mpi, void (*)(canzona_mpi*)> owner(mpi, canzona_mpi_destroy);
    return train(config);
  }

  /// Makes no CUDA call of its own, so that any call that fails is the runtime's.
  void short_run(const std::function<void()>& at_start, const std::function<void()>& between_steps) {
    if (at_start) at_start();
    Runtime runtime(plan_, cuda_config());
    for (int step = 0; step < 2; ++step) {
      const std::vector<float> ones(plan_.info().gradient_bytes / sizeof(float), 1);
      check(
          canzona_write(runtime.get(), runtime.memory().gradients, ones.data(), sizeof(float) * ones.size()));
      if (step == 1 && between_steps) {
        stand_in::barrier();
        between_steps();
      }
      runtime.step();
      runtime.await_parameters();
      runtime.report();
    }
    for (int polls = 0; waits_for_watchdog_ && polls < 5000; ++polls, nap()) runtime.report();
  }

  /// Rank 0's, so that all ranks go through the same list.
  std::vector<std::string> calls_made() const {
    std::string list;
    for (const auto& [call, count] : stand_in::take_counts()) {
      const auto limits = [](const std::string& option) { return option.starts_with("only="); };
      const auto admits = [name = "only=" + call](const std::string& option) {
        return name.starts_with(option);
      };
      if (call == "barrier" || (call.find(' ') != std::string::npos && !call.starts_with("background")))
        continue;
      if (std::ranges::none_of(options_, limits) || std::ranges::any_of(options_, admits))
        list += call + '\n';
    }
    list.resize(1 << 12);
    MPI_Bcast(list.data(), static_cast<int>(list.size()), MPI_CHAR, 0, MPI_COMM_WORLD);
    std::istringstream lines(list.substr(0, list.find('\0')));
    std::vector<std::string> calls;
    for (std::string call; std::getline(lines, call);) calls.push_back(call);
    return calls;
  }

  int rank_;
  RankPlan plan_;
  std::set<std::string> options_;
  ncclUniqueId id_{};
  ncclComm_t comm_ = nullptr;
  bool waits_for_watchdog_ = false;
};

void run(const std::vector<std::string>& words) {
  const std::map<std::string, void (Scenarios::*)()> known{
      {"train", &Scenarios::train},       {"in-place", &Scenarios::in_place},
      {"steady", &Scenarios::steady},     {"stall", &Scenarios::stall},
      {"absent", &Scenarios::absent},     {"wrong-gpu", &Scenarios::wrong_gpu},
      {"failures", &Scenarios::failures}, {"interleaved", &Scenarios::interleaved},
      {"full", &Scenarios::full}};
  int rank = 0;
  int size = 0;
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  MPI_Comm_size(MPI_COMM_WORLD, &size);
  const std::string& path = words.at(1);
  Scenarios scenarios(rank, size, path, {words.begin() + 2, words.end()});
  (scenarios.*known.at(words[0]))();
  scenarios.finish();
  stand_in::barrier();
}

}  // namespace
}  // namespace canzona::test

int main(int argc, char** argv) {
  try {
    const std::vector<std::string> words(argv + 1, argv + argc);
    int provided = 0;
    MPI_Init_thread(nullptr, nullptr, MPI_THREAD_MULTIPLE, &provided);
    canzona::test::run(words);
    MPI_Finalize();
    if (std::ranges::find(words, "may-leak") != words.end()) std::_Exit(0);
    return 0;
  } catch (const std::exception& error) {
    std::fprintf(stderr, "cuda-scenarios: %s\n", error.what());
    return 1;
  }
}
