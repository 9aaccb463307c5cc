#pragma once

// What the buckets' reductions and gathers take on the links, with gradients sent in the buffer's own type.

#include "schemas/prices.h"
#include "schemas/traffic.h"

namespace canzona {

struct BucketTime {
  double seconds = 0;
  /// Of the bucket at the front of each buffer. It is complete only when the backward pass is, and the
  /// forward pass cannot begin without it.
  double exposed_seconds = 0;
  double bytes = 0;  // on the busiest link
  int launches = 0;
};

/// For each GPU.
std::vector<BucketTime> bucket_times(const Plan& plan);

/// Sets Buffer::even, as the options ask or else by price.
void choose_collectives(Plan& plan);

}  // namespace canzona
