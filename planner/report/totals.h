#pragma once

// What an iteration needs beside the optimizer's step: link time for the buckets, and memory.

#include "planner/estimate/bucket_time.h"
#include "planner/estimate/memory.h"

namespace canzona {

struct Totals {
  explicit Totals(const Plan& plan);

  std::vector<int64_t> bytes;  // on each GPU
  int fullest_gpu = 0;
  Footprint fullest;
  BucketTime buckets;  // each figure on the GPU where it is highest
};

BucketTime higher(const BucketTime& a, const BucketTime& b);

/// How the matrices' buckets travel: "owners", "even", "mixed" if that differs by buffer, or "none".
std::string collectives_of(const Plan& plan);

/// "parameters 8 GiB, gradients 16 GiB, ..."
std::string describe(const Footprint& footprint);
/// The keys that `inspect` and `compare` share.
Json totals_to_json(const Footprint& fullest, const BucketTime& buckets);

/// A sentence if that is more than the plan's GPU has, where its profile has a GPU's name.
std::optional<std::string> memory_note(const Plan& plan, const Footprint& fullest);
/// The same, without the estimate of scratch for a plan that is far below.
std::optional<std::string> memory_note(const Plan& plan, const std::vector<int64_t>& state_bytes);

}  // namespace canzona
