#pragma once

#include "runtime/optimizers/linalg.h"

namespace canzona {

Scalar scalar_of(Precision precision);

/// The three parts of a run of Newton-Schulz iterations, for a batch. X is s x l, and may be some of the
/// columns of a longer matrix. The matrices' singular values are at most lift(); the result has that scale
/// too.
class NewtonSchulz {
 public:
  /// X is `stored`, or its transpose. In place it is replaced a panel at a time; otherwise it goes back and
  /// forth between `stored` and `spare`.
  NewtonSchulz(Arena& scratch, const Runs& runs, const View& stored, const View& spare, bool transposed,
               bool in_place);

  /// Every matrix is kept at this many times its value. In fp16, the entries of a large X of norm 1, and
  /// still more those of X X^T, would otherwise be subnormal.
  float lift() const { return runs_.precision == Precision::kFp16 ? 256 : 1; }
  /// X as it is stored, before a run or after the last.
  View stored(int run) const { return x_[in_place_ ? 0 : run % 2]; }

  /// Sets gram() to X X^T, or only its lower triangle.
  void form_gram(Device& device, int run, bool whole) const;
  const View& gram() const { return squares_[0]; }
  /// Iterates on gram(). The result is symmetric.
  View core(Device& device, int run) const;
  /// A place for that result, on a rank that receives it.
  const View& factor() const { return squares_[1]; }
  /// Multiplies X by the core's result and by `gain`.
  void apply(Device& device, int run, const View& factor, float gain) const;

 private:
  View x(int run) const { return transposed_ ? stored(run).t() : stored(run); }
  View gram_iterations(Device& device, int first, int end) const;

  Runs runs_;
  std::array<View, 2> x_;
  bool transposed_;
  bool in_place_;
  std::array<View, 4> squares_;
  View panel_;
};

}  // namespace canzona
