// NCCL's groups and communication calls, up to the point where they are on a stream.

#include <algorithm>
#include <set>
#include <thread>
#include <utility>

#include "tests/cuda/stand_ins/handles.h"
#include "tests/cuda/stand_ins/streams.h"
#include "tests/cuda/stand_ins/transfer.h"

using namespace canzona::stand_in;

namespace {

struct Group {
  int depth = 0;
  std::thread::id owner;
  ncclComm* comm = nullptr;
  Stream* stream = nullptr;
  std::vector<Request> requests;
  bool failed = false;
} group;

std::multiset<const ncclComm*> on_streams;

ncclResult_t add(const Request& request, ncclRedOp_t operation, ncclComm_t comm, cudaStream_t stream) {
  const char* name = name_of(request.verb);
  const Call call(name);
  require(in_own_group(), "{}: the stand-in takes calls in groups only", name);
  require(operation == ncclSum, "{}: only sums are exact", name);
  require(!ready(comm).finalized && comm->size() > 1, "{}: a finalized communicator, or one of one rank",
          name);
  require(group.requests.empty() || (group.comm == comm && group.stream == &stream_of(stream)),
          "{}: the stand-in takes one communicator and stream in a group", name);
  group.failed |= call.fails();
  if (call.fails()) return kInjected;
  group.comm = comm;
  group.stream = &stream_of(stream);
  group.requests.push_back(request);
  return ncclSuccess;
}

/// Two communicators whose kernels can start in either order may start them in different orders on two GPUs.
/// A trainer's own, on its default stream, is held only to one order of launches; see Transfer.
void check_launch_order(const Stream& stream) {
  static const Stream* last = nullptr;
  if (&stream == &stream_of(nullptr)) return;
  if (last != nullptr && last != &stream && last->finished < last->last_transfer) {
    const auto known = stream.clock.find(last->id);
    require(known != stream.clock.end() && known->second >= last->last_transfer,
            "no event orders two NCCL calls on different streams");
  }
  last = &stream;
}

/// Runs on whichever thread next asks for the communicator's state, as NCCL runs it on a thread of its own.
bool launch(ncclComm& comm, Stream& stream, const Origin& origin, const std::shared_ptr<Transfer>& transfer,
            bool breaks) {
  if (!comm.aborted && !run_until([&] { return !is_full(stream); })) return false;
  stream.awaits_nccl = false;
  if (comm.aborted) return true;
  check_launch_order(stream);
  on_streams.insert(&comm);
  enqueue(stream, origin, [&comm, transfer, breaks](Footprint& footprint) {
    if (breaks) comm.error = ncclRemoteError;
    if (!transfer->advance(footprint)) return false;
    on_streams.erase(on_streams.find(&comm));
    return true;
  });
  stream.last_transfer = stream.clock[stream.id];
  return true;
}

}  // namespace

bool canzona::stand_in::group_is_open() { return group.depth > 0; }
bool canzona::stand_in::in_own_group() {
  return group_is_open() && group.owner == std::this_thread::get_id();
}
void canzona::stand_in::require_no_other_thread(const ncclComm* comm) {
  require(!group_is_open() || in_own_group() || group.comm != comm, "two threads use a communicator at once");
}
bool canzona::stand_in::transfers_remain(const ncclComm& comm) { return on_streams.contains(&comm); }
bool canzona::stand_in::transfers_remain() {
  return std::ranges::any_of(on_streams, [](const ncclComm* comm) { return !comm->aborted; });
}

ncclResult_t ncclGroupStart() {
  const Call call(__func__);
  if (call.fails()) return kInjected;
  require(!group_is_open() || in_own_group(), "two threads are in NCCL at once");
  ++group.depth;
  group.owner = std::this_thread::get_id();
  return ncclSuccess;
}

ncclResult_t ncclGroupEnd() {
  Call call(__func__);
  require(in_own_group(), "ncclGroupEnd: no group is open");
  if (--group.depth > 0) return ncclSuccess;
  const Group ended = std::exchange(group, {});
  if (call.fails() || ended.failed) return kInjected;
  if (ended.requests.empty()) return ncclSuccess;
  require(!ended.stream->awaits_nccl, "an NCCL call was added to a stream while another is in progress");
  ended.stream->awaits_nccl = ended.comm->job_is_launch = true;
  return start_job(call, *ended.comm,
                   [comm = ended.comm, stream = ended.stream, breaks = range_matches("remote_error"),
                    origin = origin_here("an NCCL call"),
                    transfer = std::make_shared<Transfer>(*ended.comm, ended.requests)] {
                     return launch(*comm, *stream, origin, transfer, breaks);
                   });
}

ncclResult_t ncclAllReduce(const void* from, void* to, size_t count, ncclDataType_t type,
                           ncclRedOp_t operation, ncclComm_t comm, cudaStream_t stream) {
  return add({Verb::kAllReduce, from, to, count, type}, operation, comm, stream);
}

ncclResult_t ncclReduceScatter(const void* from, void* to, size_t count, ncclDataType_t type,
                               ncclRedOp_t operation, ncclComm_t comm, cudaStream_t stream) {
  return add({Verb::kReduceScatter, from, to, count, type}, operation, comm, stream);
}

ncclResult_t ncclAllGather(const void* from, void* to, size_t count, ncclDataType_t type, ncclComm_t comm,
                           cudaStream_t stream) {
  return add({Verb::kAllGather, from, to, count, type}, ncclSum, comm, stream);
}

ncclResult_t ncclReduce(const void* from, void* to, size_t count, ncclDataType_t type, ncclRedOp_t operation,
                        int root, ncclComm_t comm, cudaStream_t stream) {
  return add({Verb::kReduce, from, to, count, type, root}, operation, comm, stream);
}

ncclResult_t ncclBroadcast(const void* from, void* to, size_t count, ncclDataType_t type, int root,
                           ncclComm_t comm, cudaStream_t stream) {
  return add({Verb::kBroadcast, from, to, count, type, root}, ncclSum, comm, stream);
}

ncclResult_t ncclSend(const void* from, size_t count, ncclDataType_t type, int peer, ncclComm_t comm,
                      cudaStream_t stream) {
  return add({Verb::kSend, from, nullptr, count, type, peer}, ncclSum, comm, stream);
}

ncclResult_t ncclRecv(void* to, size_t count, ncclDataType_t type, int peer, ncclComm_t comm,
                      cudaStream_t stream) {
  return add({Verb::kRecv, nullptr, to, count, type, peer}, ncclSum, comm, stream);
}
