// victim PLAN FOLDER PHASE kill|stall TIMEOUT: steps, saves and loads, while the last rank dies or hangs
// after PHASE.

#include <canzona/mpi.h>
#include <mpi.h>
#include <unistd.h>

#include <canzona/canzona.hpp>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <string_view>

namespace {

struct Trap {
  bool armed = false;
  std::string_view phase;
  bool kill = false;
  int timeout_seconds = 0;

  void pass(std::string_view finished) const {
    if (!armed || finished != phase) return;
    std::puts("trapped");
    std::fflush(stdout);
    if (!kill) sleep(3 * timeout_seconds);
    raise(SIGKILL);
  }
};

}  // namespace

int main(int argc, char** argv) {
  if (argc != 6) return 2;
  int provided = 0, rank = 0, size = 0;
  MPI_Init_thread(&argc, &argv, MPI_THREAD_MULTIPLE, &provided);
  MPI_Comm world = MPI_COMM_WORLD;
  MPI_Comm_rank(world, &rank);
  MPI_Comm_size(world, &size);
  Trap trap{false, argv[3], std::string_view(argv[4]) == "kill",
            static_cast<int>(std::strtol(argv[5], nullptr, 10))};
  try {
    const canzona::RankPlan plan(argv[1], rank, size);
    auto config = canzona::defaults<canzona_config>();
    config.threads = 1;
    config.timeout_seconds = trap.timeout_seconds;
    config.trace_user = &trap;
    config.trace = [](void* user, int thread, const char* phase, const char*, int64_t, int64_t) {
      if (thread == 0) static_cast<const Trap*>(user)->pass(phase);
    };
    canzona_mpi* mpi = nullptr;
    if (canzona_mpi_create(static_cast<const void*>(&world), plan.get(), &config, &mpi) != nullptr) return 2;
    trap.armed = rank == size - 1;
    trap.pass("start");
    canzona::Runtime runtime(plan, config);
    for (int step = 0; step < 2; ++step) {
      runtime.gradient_ready(plan.info().tensors - 2);
      trap.pass("backward");
      runtime.step();
      runtime.await_parameters();
      runtime.save(argv[2]);
      runtime.load(argv[2]);
    }
    std::puts("finished");
  } catch (const canzona::Failure& failure) {
    std::printf("status %d: %s\n", failure.status(), failure.what());
  }
  std::fflush(stdout);
  _exit(0);
}
