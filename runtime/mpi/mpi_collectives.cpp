// MPI moves data only inside MPI calls, so a thread of ours makes those calls while the trainer computes.

#include <canzona/mpi.h>

#include <algorithm>
#include <canzona/canzona.hpp>
#include <condition_variable>
#include <deque>
#include <mutex>
#include <thread>

#include "runtime/mpi/transfers.h"
#include "schemas/support/clock.h"
#include "schemas/support/error.h"

using namespace canzona;

struct canzona_mpi {
 public:
  canzona_mpi(MPI_Comm world, const canzona_plan* plan, const canzona_config& config)
      : trace_(config.trace),
        trace_user_(config.trace_user),
        transfers_(config.timeout_seconds > 0 ? config.timeout_seconds : CANZONA_DEFAULT_TIMEOUT_SECONDS,
                   stop_, urgent_) {
    int level = 0;
    int rank = 0;
    int size = 0;
    MPI_Query_thread(&level);
    MPI_Comm_rank(world, &rank);
    MPI_Comm_size(world, &size);
    const auto info = detail::query<canzona_plan_info>(canzona_plan_describe, plan);
    if (level < MPI_THREAD_MULTIPLE) reject("start MPI with MPI_Init_thread and MPI_THREAD_MULTIPLE");
    if (info.rank != rank || info.world_size != size) {
      reject("this is MPI rank {} of {}, but the plan was loaded for rank {} of {}", rank, size, info.rank,
             info.world_size);
    }
    // Messages between two ranks keep their order, and so do collectives, so one communicator serves every
    // group.
    if (MPI_Comm_dup(world, &comm_) != MPI_SUCCESS ||
        MPI_Comm_set_errhandler(comm_, MPI_ERRORS_RETURN) != MPI_SUCCESS) {
      reject("cannot duplicate the MPI communicator");
    }
    for (int g = 0; g < CANZONA_GROUP_COUNT; ++g) {
      int members = 0;
      const int* ranks = nullptr;
      check(canzona_plan_group(plan, static_cast<canzona_group>(g), &members, &ranks));
      groups_[g] = {comm_,
                    g,
                    {ranks, ranks + members},
                    static_cast<int>(std::find(ranks, ranks + members, rank) - ranks)};
    }
    worker_ = std::thread([this] { work(); });
  }

  /// Ends the worker, and returns whether every transfer had finished.
  bool stop() {
    {
      const std::scoped_lock lock(mutex_);
      stop_ = true;
    }
    changed_.notify_all();
    worker_.join();
    if (queue_.empty()) MPI_Comm_free(&comm_);
    return queue_.empty();
  }

  canzona_collectives callbacks{
      sizeof callbacks, this,
      [](void* self, const Collective* call) { return static_cast<canzona_mpi*>(self)->start(call); },
      [](void* self, const Collective* call, double) { return static_cast<canzona_mpi*>(self)->wait(call); }};

 private:
  const char* start(const Collective* call) {
    const size_t members = groups_[call->group].ranks.size();
    MpiJob job{*call, std::vector<int64_t>(members), {}, call->label};
    std::copy_n(call->counts, call->kind == CANZONA_ALL_REDUCE ? 1 : members, job.counts.begin());
    if (call->kind == CANZONA_ALL_TO_ALL)
      job.received_counts.assign(call->received_counts, call->received_counts + members);
    const std::scoped_lock lock(mutex_);
    if (!failure_.empty()) return failure_.c_str();
    queue_.emplace_back(call, std::move(job));
    changed_.notify_all();
    return nullptr;
  }

  /// The worker keeps the deadline.
  const char* wait(const Collective* call) {
    std::unique_lock lock(mutex_);
    const auto queued = [&] {
      return std::ranges::any_of(queue_, [&](const auto& entry) { return entry.first == call; });
    };
    urgent_ = true;
    changed_.wait(lock, [&] { return !queued() || !failure_.empty(); });
    urgent_ = false;
    return queued() ? failure_.c_str() : nullptr;
  }

  void work() {
    std::unique_lock lock(mutex_);
    while (true) {
      changed_.wait(lock, [&] { return stop_ || (!queue_.empty() && failure_.empty()); });
      if (stop_) return;
      const MpiJob& job = queue_.front().second;
      lock.unlock();
      std::string failure;
      try {
        const int64_t begin = monotonic_nanoseconds();
        transfers_.run(job, groups_[job.call.group]);
        if (trace_ != nullptr)
          trace_(trace_user_, 1, "transfer", job.label.c_str(), begin, monotonic_nanoseconds());
      } catch (const std::exception& error) {
        failure = fmt::format("{} (in {})", error.what(), job.label);
      }
      lock.lock();
      failure_ = failure;
      if (failure.empty()) queue_.pop_front();
      changed_.notify_all();
    }
  }

  canzona_trace trace_;
  void* trace_user_;
  MPI_Comm comm_ = MPI_COMM_NULL;
  std::array<MpiGroup, CANZONA_GROUP_COUNT> groups_;
  std::atomic<bool> stop_ = false;
  std::atomic<bool> urgent_ = false;
  MpiTransfers transfers_;
  std::mutex mutex_;
  std::condition_variable changed_;
  std::deque<std::pair<const Collective*, MpiJob>> queue_;  // the front one is running
  std::string failure_;
  std::thread worker_;
};

const char* canzona_mpi_create(const void* communicator, const canzona_plan* plan, canzona_config* config,
                               canzona_mpi** mpi) {
  thread_local std::string failure;
  try {
    if (communicator == nullptr || config == nullptr || mpi == nullptr) reject("an argument is NULL");
    if (config->size < offsetof(canzona_config, cuda_device))
      reject("config.size is {}; set it to sizeof config", config->size);
    *mpi = new canzona_mpi(*static_cast<const MPI_Comm*>(communicator), plan, *config);
    config->collectives = &(*mpi)->callbacks;
    return nullptr;
  } catch (const std::exception& error) {
    return (failure = error.what()).c_str();
  }
}

void canzona_mpi_destroy(canzona_mpi* mpi) {
  if (mpi == nullptr) return;
  // A receive that is still posted may yet write to the inbox, so after a failure the memory stays.
  if (mpi->stop()) delete mpi;
}
