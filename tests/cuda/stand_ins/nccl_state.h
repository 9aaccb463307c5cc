#pragma once

#include <nccl.h>

#include <functional>
#include <set>
#include <vector>

#include "tests/cuda/stand_ins/mail.h"

struct ncclComm {
  static constexpr const char* kKind = "communicator";
  static constexpr bool kSwitchesGpu = true;
  std::uint64_t id = 0;
  std::vector<int> members;  // their MPI ranks
  int rank = 0;
  int gpu = 0;
  bool blocking = true;
  int splits = 0;
  bool finalized = false;
  bool aborted = false;
  ncclResult_t error = ncclSuccess;

  /// What NCCL's own thread is doing for the last call. It moves only when polled, until it returns true.
  std::function<bool()> job;
  bool job_is_launch = false;
  std::set<std::pair<int, int>> connected;  // each kind of call so far, with its peer if it has one
  int registrations = 0;

  int size() const { return static_cast<int>(members.size()); }
  canzona::stand_in::Channel channel(canzona::stand_in::Topic topic, int member) const {
    return {id, topic, members[member]};
  }
};

namespace canzona::stand_in {

class Call;

constexpr ncclResult_t kInjected = ncclSystemError;

/// It must be alive, with no call in progress.
ncclComm& ready(ncclComm_t comm);
/// Gives the job to NCCL's thread, or on a blocking communicator runs it to its end.
ncclResult_t start_job(Call& call, ncclComm& comm, std::function<bool()> job);

/// The ranks' counts of their launches start again. All do this together, when they make a communicator.
void forget_launches();

/// Whether any thread, or this one, has a group open.
bool group_is_open();
bool in_own_group();
/// A group belongs to its thread, so a watchdog may ask about one communicator while a trainer uses another.
void require_no_other_thread(const ncclComm* comm);
/// Whether a transfer of a communicator that has not been aborted is on a stream.
bool is_registered(const ncclComm& comm, const void* address);

bool transfers_remain();
bool transfers_remain(const ncclComm& comm);

}  // namespace canzona::stand_in
