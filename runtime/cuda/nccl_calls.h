#pragma once

#include <nccl.h>

#include "runtime/device/communicator.h"

namespace canzona {

/// Makes the calls of one launch of a convoy, as one group. The result may be ncclInProgress.
ncclResult_t issue(const Convoy& convoy, int launch, ncclComm_t comm, int me, int members,
                   cudaStream_t stream);

}  // namespace canzona
