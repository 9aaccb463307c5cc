#include "runtime/cuda/nccl_calls.h"

#include <algorithm>

namespace canzona {
namespace {

bool failed(ncclResult_t result) { return result != ncclSuccess && result != ncclInProgress; }

/// NCCL has no variable-size collectives: they are a call for each owner or peer. Sums are never averaged
/// here, because ncclAvg rounds 1/N to the data type.
ncclResult_t add_calls(const Collective& c, int launch, ncclComm_t comm, int me, int members,
                       cudaStream_t stream) {
  const ncclDataType_t type =
      c.dtype == CANZONA_BF16 ? ncclBfloat16 : (c.dtype == CANZONA_FP32 ? ncclFloat32 : ncclFloat64);
  auto* data = static_cast<char*>(c.data);
  if (c.kind == CANZONA_ALL_REDUCE)
    return ncclAllReduce(data, data, c.counts[0], type, ncclSum, comm, stream);

  // Only the native collectives get NVLS and the other algorithms that are not rings.
  if (c.kind != CANZONA_ALL_TO_ALL && is_even(c, members)) {
    char* mine = data + me * c.counts[0] * bytes_of(c.dtype);
    return c.kind == CANZONA_REDUCE_SCATTER
               ? ncclReduceScatter(data, mine, c.counts[0], type, ncclSum, comm, stream)
               : ncclAllGather(mine, data, c.counts[0], type, comm, stream);
  }

  auto* received = static_cast<char*>(c.received);
  ncclResult_t result = ncclSuccess;
  for (int member = 0; member < members && !failed(result); ++member) {
    // Both ends have the same counts, so both skip an empty slice.
    if (const int64_t count = c.counts[member]; count > 0) {
      if (c.kind == CANZONA_REDUCE_SCATTER)
        result = ncclReduce(data, data, count, type, ncclSum, member, comm, stream);
      if (c.kind == CANZONA_ALL_GATHER && member == launch)
        result = ncclBroadcast(data, data, count, type, member, comm, stream);
      if (c.kind == CANZONA_ALL_TO_ALL) result = ncclSend(data, count, type, member, comm, stream);
      data += count * bytes_of(c.dtype);
    }
    if (c.kind == CANZONA_ALL_TO_ALL && c.received_counts[member] > 0 && !failed(result)) {
      result = ncclRecv(received, c.received_counts[member], type, member, comm, stream);
      received += c.received_counts[member] * bytes_of(c.dtype);
    }
  }
  return result;
}

}  // namespace

ncclResult_t issue(const Convoy& convoy, int launch, ncclComm_t comm, int me, int members,
                   cudaStream_t stream) {
  if (const ncclResult_t opened = ncclGroupStart(); failed(opened)) return opened;
  ncclResult_t added = ncclSuccess;
  // Messages between two ranks match in the order of their calls, which is the same at both ends.
  for (size_t i = 0; i < convoy.calls.size() && !failed(added); ++i)
    added = add_calls(*convoy.calls[i], launch, comm, me, members, stream);
  const ncclResult_t closed = ncclGroupEnd();  // also after a failure
  return failed(added) ? added : closed;
}

}  // namespace canzona
