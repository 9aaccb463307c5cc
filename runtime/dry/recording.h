#pragma once

#include <array>
#include <string>

#include "schemas/queues.h"

namespace canzona::dry {

/// One thing that the engine asked for, with its price.
struct Request {
  enum Kind { kWork, kTransfer, kAwait };
  Kind kind;
  std::string name;
  std::string phase;
  MakeUp work{};       // of kWork
  double seconds = 0;  // of kTransfer, which is one launch of a collective
  int transfer = 0;    // of kAwait: its number among the transfers of this part
};

/// One rank's requests in one step, in order.
struct Recording {
  /// The buckets' reductions, then all from the norm to the last update, and then their gathers.
  enum Part { kReductions, kUpdate, kGathers, kParts };
  std::array<std::vector<Request>, kParts> parts;
  int64_t zeroed_bytes = 0;
};

}  // namespace canzona::dry
