#pragma once

#include "schemas/plan.h"

namespace canzona {

/// How a run's tensors relate to a checkpoint's. Sharding, stages and dtypes may differ freely.
struct Matching {
  /// kMomentum is all of Muon's and AdamW's state that has a value for each element.
  enum Restores { kNothing, kWeights, kMomentum, kEverything };
  struct Entry {
    int saved = -1;  // the tensor's index in the checkpoint
    Restores restores = kNothing;
  };
  std::vector<Entry> tensors;  // for each of the run's
  std::vector<std::string> warnings;

  bool restores(int tensor, std::string_view field) const {
    const std::string_view name = field.substr(field.rfind('/') + 1);
    const bool is_by_element = name == "momentum" || name == "mean_square" || name.starts_with("exp_avg");
    return tensors[tensor].restores >=
           (field == "master" ? kWeights : (is_by_element ? kMomentum : kEverything));
  }
};

/// Rejects a checkpoint of another optimizer, or one with a tensor that the run lacks or has in another
/// shape.
Matching match_tensors(const Plan& run, const Plan& saved);

}  // namespace canzona
