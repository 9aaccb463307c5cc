#pragma once

#include "runtime/optimizers/linalg.h"

namespace canzona {

Scalar scalar_of(Precision precision);

/// Every matrix of an iteration is kept at this many times its value. In fp16, the entries of a large X of
/// norm 1, and still more those of X X^T, would otherwise be subnormal.
inline float lift_of(const Runs& runs) { return runs.precision == Precision::kFp16 ? 256 : 1; }

/// The three parts of a run of Newton-Schulz iterations, for a batch. X is s x l, and may be some of the
/// columns of a longer matrix. The matrices' singular values are at most lift(); the result has that scale
/// too.
class NewtonSchulz {
 public:
  /// X is stored in `last` at the end, or its transpose is. In place it is replaced a panel at a time;
  /// otherwise it goes back and forth between that and `spare`. What is in `own` lasts from one call to the
  /// next.
  NewtonSchulz(Arena& own, Arena& scratch, const DeviceTraits& traits, const Runs& runs, const View& last,
               const View& spare, bool transposed, bool in_place);

  float lift() const { return lift_of(runs_); }
  /// X as it is stored, before a run or after the last.
  View stored(int run) const { return x_[in_place_ ? 0 : (runs_.count() - run) % 2]; }

  /// Before the first product.
  void prepare(Device& device) const { tiles_.write(device); }
  /// Sets gram() to X X^T, or only its lower triangle.
  void form_gram(Device& device, int run, bool whole) const;
  const View& gram() const { return squares_[0]; }
  /// Iterates on gram(). The result is symmetric, and may likewise have only its lower triangle.
  View core(Device& device, int run, bool whole) const;
  /// A place for that result, on a rank that receives it.
  const View& factor() const { return squares_[1]; }
  /// Multiplies X by the core's result and by `gain`.
  void apply(Device& device, int run, const View& square, float gain) const;

 private:
  View x(int run) const { return transposed_ ? stored(run).t() : stored(run); }
  Products products(Device& device) const { return {device, runs_.tf32, &tiles_}; }

  Runs runs_;
  std::array<View, 2> x_;
  bool transposed_;
  bool in_place_;
  bool as_stored_;  // whether products read the symmetric squares so
  std::array<View, 4> squares_;
  View panel_;
  TileLists tiles_;
};

}  // namespace canzona
