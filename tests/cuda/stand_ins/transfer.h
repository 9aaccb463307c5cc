#pragma once

#include <chrono>
#include <map>

#include "tests/cuda/stand_ins/nccl_state.h"
#include "tests/cuda/stand_ins/races.h"

namespace canzona::stand_in {

enum class Verb { kAllReduce, kReduceScatter, kAllGather, kReduce, kBroadcast, kSend, kRecv };
const char* name_of(Verb verb);

/// One of NCCL's communication calls.
struct Request {
  Verb verb;
  const void* from;
  void* to;
  std::size_t count;
  ncclDataType_t type;
  int peer = 0;  // or root
};

/// The calls of one group, as work on a stream. It takes the least that NCCL promises: nothing finishes until
/// every rank concerned has started, and a send is not buffered.
class Transfer {
 public:
  /// Checks all that can be checked on one rank.
  Transfer(ncclComm& comm, std::vector<Request> requests);
  bool advance(Footprint& footprint);

 private:
  void begin(const Request& request, Footprint& footprint) const;
  bool has_all_answers(const std::string& name) const;
  void end(const Request& request) const;

  ncclComm& comm_;
  std::vector<Request> requests_;
  std::map<int, int> place_;  // by MPI rank: how many launches, on any communicator, the two have shared
  bool begun_ = false;
  std::chrono::steady_clock::time_point begun_at_;
};

}  // namespace canzona::stand_in
