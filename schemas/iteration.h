#pragma once

// Which Newton-Schulz iterations Muon runs. The planner prices what this says, and the runtime executes it.

#include <bitset>

#include "schemas/settings.h"
#include "schemas/support/text.h"

namespace canzona {

/// What decides the settings that are "auto".
enum class Processor { kGpu, kCpu, kCpuWithBf16 };
constexpr Names<3> names_of(Processor) { return {"gpu", "cpu", "cpu-bf16"}; }

enum class Precision { kFp32, kBf16, kFp16 };
constexpr Names<3> names_of(Precision) { return {"fp32", "bf16", "fp16"}; }

enum class Iteration {
  kStandard,
  kSymmetric,  // the same, with half of each symmetric product
  kGram,       // iterates on A = X X^T, and touches X only at the ends of a run of iterations
};
constexpr Names<3> names_of(Iteration) { return {"standard", "symmetric", "gram"}; }

/// One iteration: X = a X + (b A + c A A) X.
struct Coefficients {
  float a, b, c;
};

/// The coefficients of each iteration, from a schedule's name or a list such as "3.4,-4.7,2.0; 2,-1.5,0.5".
class CoefficientSchedule {
 public:
  explicit CoefficientSchedule(std::string_view text);
  Coefficients operator[](int step) const;

 private:
  std::array<Coefficients, 16> listed_{};
  int count_ = 0;
  bool cycles_ = false;  // or repeats its last
};

/// Muon's iterations, in runs. A run forms A, iterates on it alone, and multiplies X by the result.
class Runs {
 public:
  /// For a shared matrix, in at least so many runs.
  static Runs shared(const Settings& muon, Processor processor, int at_least = 1);
  /// For a matrix on its host.
  static Runs hosted(const Settings& muon, Processor processor, int64_t rows, int64_t cols);

  Precision precision;
  bool tf32;  // fp32 matrices, whose products a GPU rounds to fp16's 10 bits of mantissa
  Iteration iteration;
  CoefficientSchedule coefficients;
  int steps;

  std::string precision_name() const { return tf32 ? "tf32" : name_of(precision); }
  int count() const { return static_cast<int>(starts_.count()); }
  /// The first iteration of a run. That of run count() is `steps`.
  int start(int run) const;
  int length(int run) const { return start(run + 1) - start(run); }

  /// Executed FLOPs, with a symmetric product at half price: a run's long products for each s^2 l, and its
  /// core for each s^3.
  int long_weight() const { return iteration == Iteration::kStandard ? 4 : 3; }
  int core_weight(int run) const { return iteration == Iteration::kStandard ? 2 : 4 * length(run) - 3; }
  int core_weight() const { return iteration == Iteration::kStandard ? 2 * steps : 4 * steps - 3 * count(); }

 private:
  Runs(const Settings& muon, Processor processor, bool gram_pays, int at_least);
  std::bitset<100> starts_;
};

}  // namespace canzona
