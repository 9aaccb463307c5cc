#pragma once

#include "schemas/support/numbers.h"

namespace canzona {

/// Bounds a search by steps taken, never by the clock, so that its result is the same everywhere.
class Budget {
 public:
  explicit Budget(int64_t steps) : left_(steps) {}
  /// Whether the search may go on.
  bool spend(int64_t steps = 1) { return (left_ -= steps) > 0; }
  int64_t left() const { return left_; }
  bool spent() const { return left_ <= 0; }

 private:
  int64_t left_;
};

}  // namespace canzona
