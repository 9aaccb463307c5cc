#pragma once

#include <span>

#include "runtime/dry/recording.h"

namespace canzona::dry {

/// A request, as it ran. Times are seconds from the start of the norm.
struct Event {
  const Request* request;
  double begin, end;
};

struct Timeline {
  MakeUp update;
  MakeUp around;   // the kernels of the other two parts
  MakeUp forward;  // the last part alone
  int collective_launches = 0;
  double bucket_seconds = 0;
  std::vector<Event> events;
};

/// When each request of `member` runs. `group` has the recordings of a TP group, whose members wait for one
/// another during the update. It must outlive the result.
Timeline replay(std::span<const Recording> group, int member, bool one_queue);

}  // namespace canzona::dry
