#pragma once

#include "schemas/plan.h"

namespace canzona {

/// How a run's tensors relate to a checkpoint's. Sharding, stages and dtypes may differ freely.
struct Matching {
  enum Restores { kNothing, kWeights, kEverything };
  struct Entry {
    int saved = -1;  // the tensor's index in the checkpoint
    Restores restores = kNothing;
  };
  std::vector<Entry> tensors;  // for each of the run's
  std::vector<std::string> warnings;

  bool restores(int tensor, std::string_view field) const {
    return tensors[tensor].restores >= (field == "master" ? kWeights : kEverything);
  }
};

/// Rejects a checkpoint of another optimizer, or one with a tensor that the run lacks or has in another
/// shape.
Matching match_tensors(const Plan& run, const Plan& saved);

}  // namespace canzona
