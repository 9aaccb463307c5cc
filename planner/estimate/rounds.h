#pragma once

// A host group's micro-groups, as the engine would lay them out.

#include <map>

#include "planner/problem.h"
#include "schemas/step.h"

namespace canzona {

/// Matrices of one shape that a GPU hosts.
struct HostedShape {
  int count = 0;
  double staged = 0;      // elements that are put together before the update
  double kept = 0;        // elements of their directions that this GPU applies
  double kept_bytes = 0;  // of the weights that it reads and writes for those
  double returned = 0;    // elements that it sends back
  MakeUp given{};         // the price of those that have a cost of their own
  int given_count = 0;
};

/// One GPU's part in a round's hosted matrices, in elements.
struct Holder {
  double packed = 0;          // for other hosts
  double gathered = 0;        // from other shards
  double received = 0;        // of directions
  double received_bytes = 0;  // of the weights that it reads and writes for those
  std::map<std::pair<int64_t, int64_t>, HostedShape> shapes;
};

struct SharedMatrix {
  const Item* item;
  int host, runs;
  double weight_bytes;  // read and written, for each element
};

struct PlannedRound {
  std::vector<Holder> members;
  std::vector<std::vector<SharedMatrix>> waves;
};

/// For each host group, the items whose hosts are in it.
std::vector<std::vector<int>> items_by_group(const Problem& problem, const Assignment& assignment);

/// `items` are those whose hosts are in one host group.
std::vector<PlannedRound> lay_out_rounds(const Problem& problem, const Assignment& assignment,
                                         std::span<const int> items, const DeviceTraits& traits);

}  // namespace canzona
