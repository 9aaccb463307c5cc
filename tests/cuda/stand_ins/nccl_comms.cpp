// The life of a communicator, with the states and the waits of NCCL 2.28's init.cc and group.cc.

#include <algorithm>
#include <cstring>

#include "tests/cuda/stand_ins/call.h"
#include "tests/cuda/stand_ins/handles.h"
#include "tests/cuda/stand_ins/host_heap.h"
#include "tests/cuda/stand_ins/nccl_state.h"

using namespace canzona::stand_in;

namespace {

ncclComm* make_comm(const ncclConfig_t* config) {
  require(config != nullptr && config->size == sizeof *config, "the configuration was not initialised");
  if (config->maxCTAs != NCCL_CONFIG_UNDEF_INT) {
    require(config->maxCTAs > 0, "maxCTAs is {}", config->maxCTAs);
    count(fmt::format("communicators of {} blocks", config->maxCTAs));
  }
  auto* comm = make_handle<ncclComm>();
  comm->gpu = current_gpu();
  comm->blocking = config->blocking != 0;
  return comm;
}

void tell_all(const ncclComm& comm, const std::string& message) {
  for (int member = 0; member < comm.size(); ++member) post(comm.channel(Topic::kSetUp, member), message);
}

/// Empty until every member has spoken.
std::vector<std::string> hear_all(const ncclComm& comm) {
  deliver();
  for (int member = 0; member < comm.size(); ++member) {
    if (waiting_on(comm.channel(Topic::kSetUp, member)) == 0) return {};
  }
  std::vector<std::string> messages(comm.size());
  for (int member = 0; member < comm.size(); ++member)
    messages[member] = take(comm.channel(Topic::kSetUp, member));
  return messages;
}

void join(ncclComm& child, const ncclComm& parent, int colour, const std::vector<std::string>& choices) {
  std::vector<std::pair<int, int>> keyed;
  for (int member = 0; member < parent.size(); ++member) {
    size_t length = 0;
    if (std::stoi(choices[member], &length) == colour)
      keyed.emplace_back(std::stoi(choices[member].substr(length)), member);
  }
  std::ranges::sort(keyed);
  for (const auto& [key, member] : keyed) {
    if (member == parent.rank) child.rank = child.size();
    child.members.push_back(parent.members[member]);
  }
  child.id = std::hash<std::string>()(fmt::format("{} {} {}", parent.id, parent.splits, colour));
}

void poll_job(ncclComm& comm) {
  if (comm.job && comm.job()) {
    comm.job = nullptr;
    comm.job_is_launch = false;
  }
}

}  // namespace

ncclComm& canzona::stand_in::ready(ncclComm_t comm) {
  require(!checked(comm).job, "a communicator was used while its last call is in progress");
  return *comm;
}

ncclResult_t canzona::stand_in::start_job(Call& call, ncclComm& comm, std::function<bool()> job) {
  comm.job = std::move(job);
  if (!comm.blocking) return ncclInProgress;
  for (poll_job(comm); comm.job; poll_job(comm)) call.pause();
  return ncclSuccess;
}

const char* ncclGetErrorString(ncclResult_t result) {
  return result == ncclRemoteError ? "a remote process exited" : "an injected NCCL error";
}
const char* ncclGetLastError(ncclComm_t /*comm*/) { return ""; }

ncclResult_t ncclGetVersion(int* version) {
  const Call call(__func__);
  *version = static_cast<int>(switch_number("nccl_version", NCCL_VERSION_CODE));
  return call.fails() ? kInjected : ncclSuccess;
}

ncclResult_t ncclGetUniqueId(ncclUniqueId* id) {
  const Call call(__func__);
  if (call.fails()) return kInjected;
  std::ranges::generate(id->internal, [] { return static_cast<char>(random_below(128)); });
  return ncclSuccess;
}

ncclResult_t ncclCommInitRankConfig(ncclComm_t* made, int size, ncclUniqueId id, int rank,
                                    ncclConfig_t* config) {
  Call call(__func__);
  *made = nullptr;
  if (call.fails()) return kInjected;
  require(rank == own_rank() && rank < size, "NCCL's ranks must be MPI's here");
  ncclComm& comm = *(*made = make_comm(config));
  comm.id = std::hash<std::string_view>()({id.internal, sizeof id.internal});
  comm.rank = rank;
  forget_launches();
  for (int member = 0; member < size; ++member) comm.members.push_back(member);
  tell_all(comm, "");
  return start_job(call, comm, [&comm] { return comm.aborted || !hear_all(comm).empty(); });
}

/// Returns ncclSuccess even while the parent is in progress. The result is written at the end, after an abort
/// too.
ncclResult_t ncclCommSplit(ncclComm_t comm, int colour, int key, ncclComm_t* made, ncclConfig_t* config) {
  Call call(__func__);
  if (call.fails()) return kInjected;
  ncclComm& parent = ready(comm);
  require(colour >= 0 || colour == NCCL_SPLIT_NOCOLOR, "ncclCommSplit: the colour is {}", colour);
  ncclComm* child = colour == NCCL_SPLIT_NOCOLOR ? nullptr : make_comm(config);
  *made = nullptr;
  expect_write_to(static_cast<void*>(made));
  ++parent.splits;
  forget_launches();
  tell_all(parent, fmt::format("{} {}", colour, key));
  start_job(call, parent, [=, &parent] {
    if (!parent.aborted) {
      const std::vector<std::string> choices = hear_all(parent);
      if (choices.empty()) return false;
      if (child != nullptr) join(*child, parent, colour, choices);
    }
    *made = child;
    expect_write_to(nullptr);
    return true;
  });
  return ncclSuccess;
}

ncclResult_t ncclCommCount(ncclComm_t comm, int* size) {
  const Call call(__func__);
  *size = ready(comm).size();
  return call.fails() ? kInjected : ncclSuccess;
}

ncclResult_t ncclCommUserRank(ncclComm_t comm, int* rank) {
  const Call call(__func__);
  *rank = ready(comm).rank;
  return call.fails() ? kInjected : ncclSuccess;
}

ncclResult_t ncclCommCuDevice(ncclComm_t comm, int* gpu) {
  const Call call(__func__);
  *gpu = ready(comm).gpu;
  return call.fails() ? kInjected : ncclSuccess;
}

ncclResult_t ncclCommGetAsyncError(ncclComm_t comm, ncclResult_t* state) {
  const Call call(__func__);
  if (call.fails()) return kInjected;
  require_no_other_thread(comm);
  checked(comm);
  if (random_below(3) != 0) poll_job(*comm);
  *state = comm->job ? ncclInProgress : comm->error;
  return ncclSuccess;
}

ncclResult_t ncclCommFinalize(ncclComm_t comm) {
  Call call(__func__);
  if (call.fails()) return kInjected;
  require(!ready(comm).finalized && !transfers_remain(*comm),
          "ncclCommFinalize: twice, or with work under way");
  require(comm->registrations == 0, "ncclCommFinalize: memory is still registered");
  comm->finalized = true;
  return start_job(call, *comm, [comm] {
    deliver();
    return comm->aborted || !is_sending(comm->id);
  });
}

ncclResult_t ncclCommDestroy(ncclComm_t comm) {
  const Call call(__func__);
  require(ready(comm).finalized, "ncclCommDestroy may wait for ever without ncclCommFinalize");
  destroy(comm);
  return call.fails() ? kInjected : ncclSuccess;
}

ncclResult_t ncclCommAbort(ncclComm_t comm) {
  const Call call(__func__);
  require_no_other_thread(comm);
  checked(comm).aborted = true;
  // It waits for a launch in progress, and outside a group for the GPU. Other communicators can hold up both.
  require((in_own_group() && !comm->job_is_launch) || !transfers_remain(),
          "ncclCommAbort may wait for ever behind a communicator that has not been aborted");
  poll_job(*comm);
  destroy(comm);
  return call.fails() ? kInjected : ncclSuccess;
}
