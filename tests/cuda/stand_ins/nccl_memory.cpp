// NCCL's allocator, and the registration of its memory, by the rules of its manual.

#include <algorithm>
#include <map>
#include <set>

#include "tests/cuda/stand_ins/call.h"
#include "tests/cuda/stand_ins/memory.h"
#include "tests/cuda/stand_ins/nccl_state.h"
#include "tests/cuda/stand_ins/streams.h"

using namespace canzona::stand_in;

namespace {

/// What the allocator has given out, with the communicators that have registered it.
struct Block {
  size_t bytes = 0;
  std::set<const ncclComm*> comms;
};
std::map<const void*, Block> nccl_memory;

void enter(ncclComm_t comm, void* memory, size_t bytes, const char* name) {
  require(nccl_memory.contains(memory), "{}: the memory is not from ncclMemAlloc", name);
  check_range(memory, bytes, name);
  require(nccl_memory[memory].comms.insert(comm).second, "{}: the memory is registered already", name);
  ++ready(comm).registrations;
  count(name);
}

ncclResult_t leave(ncclComm_t comm, void* memory, const char* name) {
  const Call call(name);
  require(!transfers_remain(ready(comm)), "{}: a collective may still use the memory", name);
  require(nccl_memory.contains(memory) && nccl_memory[memory].comms.erase(comm) > 0, "{}: an unknown handle",
          name);
  --comm->registrations;
  return call.fails() ? kInjected : ncclSuccess;
}

}  // namespace

bool canzona::stand_in::is_registered(const ncclComm& comm, const void* address) {
  return std::ranges::any_of(nccl_memory, [&](const auto& entry) {
    const auto& [first, block] = entry;
    return block.comms.contains(&comm) && first <= address &&
           address < static_cast<const char*>(first) + block.bytes;
  });
}

ncclResult_t ncclMemAlloc(void** memory, size_t bytes) {
  const Call call(__func__);
  if (call.fails()) return kInjected;
  nccl_memory[*memory = allocate(bytes)].bytes = bytes;
  return ncclSuccess;
}

ncclResult_t ncclMemFree(void* memory) {
  Call call(__func__);
  require(nccl_memory.erase(memory) > 0, "ncclMemFree: the memory is not from ncclMemAlloc");
  synchronise(call, all_work());
  release(memory);
  return call.fails() ? kInjected : ncclSuccess;
}

ncclResult_t ncclCommRegister(ncclComm_t comm, void* memory, size_t bytes, void** handle) {
  const Call call(__func__);
  if (call.fails()) return kInjected;
  enter(comm, *handle = memory, bytes, __func__);
  return ncclSuccess;
}

ncclResult_t ncclCommDeregister(ncclComm_t comm, void* handle) { return leave(comm, handle, __func__); }

/// The window is written when NCCL's own thread is done.
ncclResult_t ncclCommWindowRegister(ncclComm_t comm, void* memory, size_t bytes, ncclWindow_t* window,
                                    int flags) {
  Call call(__func__);
  if (call.fails()) return kInjected;
  require(flags == NCCL_WIN_COLL_SYMMETRIC, "ncclCommWindowRegister: the flags are {}", flags);
  enter(comm, memory, bytes, __func__);
  return start_job(call, *comm, [=] {
    *window = static_cast<ncclWindow_t>(memory);
    return true;
  });
}

ncclResult_t ncclCommWindowDeregister(ncclComm_t comm, ncclWindow_t window) {
  return leave(comm, window, __func__);
}
