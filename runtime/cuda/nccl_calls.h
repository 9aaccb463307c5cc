#pragma once

#include <nccl.h>

#include "runtime/device/communicator.h"

namespace canzona {

/// The groups of calls that a collective takes. An uneven all-gather has one for each member: from 2.29.2,
/// NCCL fuses a group's broadcasts from several roots into a kernel that serves one root at a time.
int count_launches(const Collective& collective, int members);

/// Makes the calls of one of them, as one group. The result may be ncclInProgress.
ncclResult_t issue(const Collective& collective, int launch, ncclComm_t comm, int me, int members,
                   cudaStream_t stream);

}  // namespace canzona
