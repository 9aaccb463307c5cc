#include "runtime/cuda/nccl_comms.h"

#include <cstdlib>
#include <future>
#include <utility>

#include "runtime/cuda/nccl_calls.h"

namespace canzona {
namespace {

static_assert(sizeof(ncclUniqueId) == CANZONA_NCCL_ID_BYTES);

/// A call that is in progress has not failed yet.
void check_nccl(ncclResult_t result, const char* what) {
  if (result == ncclSuccess || result == ncclInProgress) return;
  const std::string_view detail = ncclGetLastError(nullptr);
  fail(Fault::kCommunication, "{} failed: {}{}{}", what, ncclGetErrorString(result),
       detail.empty() ? "" : ": ", detail);
}

int nccl_version() {
  int version = 0;
  check_nccl(ncclGetVersion(&version), "ncclGetVersion");
  return version;
}

ncclConfig_t non_blocking() {
  ncclConfig_t config = NCCL_CONFIG_INITIALIZER;
  config.blocking = 0;
  return config;
}

/// Before 2.27.3, a call in progress lives in its thread's own storage, and another thread's poll or abort
/// corrupts it. The library that is loaded, such as PyTorch's, need not be the one that we were built with.
void require_sound_nccl() {
  if (nccl_version() < NCCL_VERSION(2, 27, 3))
    reject("NCCL {} is loaded, and Canzona needs 2.27.3 or later", format_nccl_version());
  const char* const blocking = std::getenv("NCCL_COMM_BLOCKING");
  if (blocking != nullptr && std::string_view(blocking) == "1")
    reject("NCCL_COMM_BLOCKING=1 would take the deadline from every collective; unset it");
}

}  // namespace

std::string format_nccl_version() {
  const int version = nccl_version();
  return fmt::format("{}.{}.{}", version / 10000, version / 100 % 100, version % 100);
}

NcclComms::NcclComms(CudaContext& context, const CudaOptions& options, const Groups& groups)
    : context_(context), groups_(groups) {
  if (options.nccl_comm == nullptr && options.nccl_id == nullptr)
    reject("several ranks on CUDA need nccl_comm, nccl_id or collectives");
  require_sound_nccl();
  try {
    if (options.nccl_comm != nullptr) {
      adopt(static_cast<ncclComm_t>(options.nccl_comm));
    } else {
      create(options.nccl_id);
    }
  } catch (const std::exception& error) {
    abort(error.what());
    throw;
  }
}

NcclComms::~NcclComms() {
  try {
    close();
  } catch (const std::exception& error) {
    abort(error.what());
  }
}

void NcclComms::create(const void* id_bytes) {
  ncclUniqueId id;
  std::memcpy(&id, id_bytes, sizeof id);
  ncclConfig_t config = non_blocking();
  ncclComm_t& world = comms_[CANZONA_WORLD];
  check_nccl(ncclCommInitRankConfig(&world, groups_.size(CANZONA_WORLD), id, groups_.rank, &config),
             "ncclCommInitRankConfig");
  settle(world, "ncclCommInitRankConfig");
}

/// Works on a copy, so that we never abort what is not ours.
void NcclComms::adopt(ncclComm_t trainers) {
  settle(trainers, "the last call on nccl_comm");
  int size = 0;
  int rank = 0;
  int device = 0;
  check_nccl(ncclCommCount(trainers, &size), "ncclCommCount");
  check_nccl(ncclCommUserRank(trainers, &rank), "ncclCommUserRank");
  check_nccl(ncclCommCuDevice(trainers, &device), "ncclCommCuDevice");
  if (size != groups_.size(CANZONA_WORLD) || rank != groups_.rank) {
    reject("nccl_comm is rank {} of {}, but the plan was loaded for rank {} of {}", rank, size, groups_.rank,
           groups_.size(CANZONA_WORLD));
  }
  if (device != context_.device)
    reject("nccl_comm is on GPU {}, but cuda_device is {}", device, context_.device);
  // On a blocking parent the call itself waits for the other ranks. Only the trainer can stop a split, and
  // NCCL writes its result even then. So that memory must stay unless the split is known to be over.
  ncclComm_t* const child = child_.release();
  const ncclResult_t result = within_deadline("ncclCommSplit", [trainers, child, rank] {
    ncclConfig_t config = non_blocking();
    return ncclCommSplit(trainers, 0, rank, child, &config);
  });
  child_.reset(child);
  check_nccl(result, "ncclCommSplit");
  try {
    settle(trainers, "ncclCommSplit");
  } catch (const Error&) {
    ncclResult_t state = ncclInProgress;
    if (ncclCommGetAsyncError(trainers, &state) != ncclSuccess || state == ncclInProgress) {
      [[maybe_unused]] const ncclComm_t* leaked = child_.release();
    }
    throw;
  }
  comms_[CANZONA_WORLD] = std::exchange(*child_, nullptr);
  settle(comms_[CANZONA_WORLD], "ncclCommSplit");
}

/// NCCL cannot interrupt some calls, so they run on a thread that is left behind when the time is up.
ncclResult_t NcclComms::within_deadline(const char* what, std::function<ncclResult_t()> call) const {
  std::packaged_task<ncclResult_t()> task([gpu = context_.device, call = std::move(call)] {
    succeeded(cudaSetDevice(gpu));  // NCCL does this too; without it, it would switch back to GPU 0
    return call();
  });
  std::future<ncclResult_t> result = task.get_future();
  std::thread thread(std::move(task));
  if (result.wait_for(std::chrono::duration<double>(context_.timeout_seconds)) ==
      std::future_status::timeout) {
    thread.detach();
    fail(Fault::kCommunication,
         "{} did not return within {} s: another rank has stopped, or has not reached it", what,
         context_.timeout_seconds);
  }
  thread.join();
  return result.get();
}

void NcclComms::connect_groups() {
  for (int group = CANZONA_WORLD + 1; group < CANZONA_GROUP_COUNT; ++group) {
    if (groups_.used[group]) split(comms_[CANZONA_WORLD], static_cast<canzona_group>(group));
  }
}

/// ncclCommSplit reports success while its work goes on. It is the parent that is in progress until then.
void NcclComms::split(ncclComm_t parent, canzona_group group) {
  {
    const auto lock = lock_if_alive();
    ncclConfig_t config = non_blocking();
    if (group == CANZONA_TENSOR) config.maxCTAs = std::max(1, context_.collective_blocks);
    const int colour = groups_.size(group) > 1 ? groups_.members[group][0] : NCCL_SPLIT_NOCOLOR;
    latest_ = CANZONA_WORLD;
    check_nccl(ncclCommSplit(parent, colour, groups_.rank, child_.get(), &config), "ncclCommSplit");
  }
  settle(parent, "ncclCommSplit");
  {
    const auto lock = lock_if_alive();
    comms_[group] = std::exchange(*child_, nullptr);
  }
  if (groups_.size(group) > 1) settle(comms_[group], "ncclCommSplit");
}

void NcclComms::register_memory(canzona_group group, void* memory, int64_t bytes, bool symmetric) {
  const char* const what =
      symmetric ? "ncclCommWindowRegister of memory that must be from ncclMemAlloc" : "ncclCommRegister";
  {
    const auto lock = lock_if_alive();
    Registration& made = registrations_.emplace_back(Registration{latest_ = group});
    check_nccl(symmetric ? ncclCommWindowRegister(comms_[group], memory, bytes, &made.window,
                                                  NCCL_WIN_COLL_SYMMETRIC)
                         : ncclCommRegister(comms_[group], memory, bytes, &made.handle),
               what);
  }
  settle(comms_[group], what);
}

/// Where NCCL cannot register, it succeeds and gives no handle.
void NcclComms::deregister_all() {
  for (; !registrations_.empty(); registrations_.pop_back()) {
    const auto [group, handle, window] = registrations_.back();
    const auto lock = lock_if_alive();
    if (handle != nullptr) check_nccl(ncclCommDeregister(comms_[group], handle), "ncclCommDeregister");
    if (window != nullptr)
      check_nccl(ncclCommWindowDeregister(comms_[group], window), "ncclCommWindowDeregister");
  }
}

void NcclComms::launch(const Convoy& convoy, cudaStream_t stream) {
  const Collective& collective = convoy.first();
  const canzona_group group = collective.group;
  const int launches = count_launches(collective, groups_.size(group));
  for (int launch = 0; launch < launches; ++launch) {
    if (launches > 1 && collective.counts[launch] == 0) continue;
    {
      const auto lock = lock_if_alive();
      latest_ = group;
      check_nccl(issue(convoy, launch, comms_[group], groups_.index[group], groups_.size(group), stream),
                 collective.label);
    }
    settle(comms_[group], collective.label);
  }
}

void NcclComms::check(canzona_group group, const char* what) { state_of(comms_[group], what); }

/// An abort reports its failure first, so whoever gets past this holds communicators that still exist.
std::unique_lock<std::mutex> NcclComms::lock_if_alive() {
  context_.raise_if_failed();  // an abort can hold the lock for long
  std::unique_lock lock(mutex_);
  context_.raise_if_failed();
  return lock;
}

/// `comm` is a reference so that it is read under the lock.
ncclResult_t NcclComms::state_of(const ncclComm_t& comm, const char* what) {
  const auto lock = lock_if_alive();
  ncclResult_t state = ncclSuccess;
  check_nccl(ncclCommGetAsyncError(comm, &state), what);
  check_nccl(state, what);
  return state;
}

/// Waits for NCCL's own thread to carry out the last call on `comm`. That does not wait for the GPU to run
/// it.
void NcclComms::settle(const ncclComm_t& comm, const char* what) {
  for (const Stopwatch waited; state_of(comm, what) == ncclInProgress; waited.pause()) {
    if (waited.seconds() > context_.timeout_seconds) {
      fail(Fault::kCommunication,
           "{} did not start within {} s: another rank has stopped, or has not reached it", what,
           context_.timeout_seconds);
    }
  }
}

/// Our kernels can finish while NCCL's network thread still holds data that a peer needs. An abort drops
/// that.
void NcclComms::close() {
  if (comms_[CANZONA_WORLD] != nullptr) deregister_all();
  for (int group = CANZONA_GROUP_COUNT - 1; group >= CANZONA_WORLD; --group) {
    if (comms_[group] == nullptr) continue;
    latest_ = static_cast<canzona_group>(group);
    check_nccl(ncclCommFinalize(comms_[group]), "ncclCommFinalize");
    settle(comms_[group], "ncclCommFinalize");
    // This joins a thread of NCCL's that waits for the peers.
    const auto destroy = [comm = std::exchange(comms_[group], nullptr)] { return ncclCommDestroy(comm); };
    check_nccl(within_deadline("ncclCommDestroy", destroy), "ncclCommDestroy");
  }
}

// Each abort stops its communicator's kernels at once, and then waits for its call in progress. That call may
// be held up by the others' kernels, so it comes last. The group puts off the clean-up, which waits for the
// GPU.
void NcclComms::abort(const std::string& failure) {
  context_.report(failure);
  const std::scoped_lock lock(mutex_);
  const auto end = [](ncclComm_t& comm) {
    if (comm != nullptr) static_cast<void>(ncclCommAbort(std::exchange(comm, nullptr)));
  };
  const bool grouped = ncclGroupStart() == ncclSuccess;
  for (int group = CANZONA_WORLD; group < CANZONA_GROUP_COUNT; ++group) {
    if (group != latest_) end(comms_[group]);
  }
  end(comms_[latest_]);
  if (child_) end(*child_);  // what a split that has just been stopped leaves behind
  if (grouped) static_cast<void>(ncclGroupEnd());
}

void make_nccl_id(void* id) {
  ncclUniqueId made;
  check_nccl(ncclGetUniqueId(&made), "ncclGetUniqueId");
  std::memcpy(id, &made, sizeof made);
}

}  // namespace canzona
