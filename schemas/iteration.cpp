#include "schemas/iteration.h"

#include <algorithm>
#include <charconv>
#include <cmath>

#include "schemas/support/error.h"

namespace canzona {
namespace {

struct Named {
  std::string_view name;
  std::string_view list;
  bool cycles;
};
// Keller Jordan's; the tuned quintic from modded-nanogpt; Polar Express (arXiv 2505.16932) with its safety
// factor; DeepSeek V4's.
constexpr std::array<Named, 4> kNamed{{
    {"simple", "3.4445,-4.7750,2.0315", true},
    {"quintic",
     "4.0848,-6.8946,2.9270;3.9505,-6.3029,2.6377;3.7418,-5.5913,2.3037;2.8769,-3.1427,1.2046;2.8366,-3.0525,"
     "1.2012",
     true},
    {"polar_express",
     "8.2051,-22.9019,16.4607;4.0664,-2.8612,0.5184;3.9096,-2.8234,0.5250;3.2856,-2.4153,0.4853;2.2779,-1."
     "6198,0.3985;"
     "1.8726,-1.2307,0.3585;1.8564,-1.2132,0.3568;1.8750,-1.2500,0.3750",
     false},
    {"deepseek_v4",
     "3.4445,-4.7750,2.0315;3.4445,-4.7750,2.0315;3.4445,-4.7750,2.0315;3.4445,-4.7750,2.0315;"
     "3.4445,-4.7750,2.0315;3.4445,-4.7750,2.0315;3.4445,-4.7750,2.0315;3.4445,-4.7750,2.0315;2,-1.5,0.5",
     false},
}};

/// A GPU's fp16 has three more bits than bf16, which is what lets it run Gram iterations.
Precision choose_precision(const Settings& muon, Processor processor) {
  if (const std::string& given = word_of(muon, "precision"); given != "auto")
    return given == "fp16" ? Precision::kFp16 : (given == "bf16" ? Precision::kBf16 : Precision::kFp32);
  if (processor != Processor::kGpu) return processor == Processor::kCpu ? Precision::kFp32 : Precision::kBf16;
  const std::string& iteration = word_of(muon, "iteration");
  return iteration == "auto" || iteration == "gram" ? Precision::kFp16 : Precision::kBf16;
}

/// In bf16, Gram iterations lose too much on ill-conditioned input. In TF32 they would depend on whether a
/// GPU rounds or truncates.
Iteration choose_iteration(const Settings& muon, Precision precision, bool gram_pays) {
  const std::string& given = word_of(muon, "iteration");
  if (given == "standard") return Iteration::kStandard;
  const bool suits = precision == Precision::kFp16 || (precision == Precision::kFp32 && gram_pays);
  return given == "gram" || (given == "auto" && suits) ? Iteration::kGram : Iteration::kSymmetric;
}

/// The largest singular value after an iteration, if `largest` was that before it.
float largest_after(Coefficients k, float largest) {
  constexpr int kSamples = 32;
  float most = 0;
  for (int i = 1; i <= kSamples; ++i) {
    const float x = largest * static_cast<float>(i) / kSamples;
    most = std::max(most, std::abs(x * (k.a + x * x * (k.b + x * x * k.c))));
  }
  return most;
}

/// Rounding leaves A with small negative eigenvalues, in proportion to its largest, and each iteration
/// multiplies them by a^2. A run therefore ends, and A is formed afresh, before the product of its a's is too
/// large for the precision. In 16 bits, on low-rank input, that product times X's `largest` singular value
/// is safe at 49, overshoots at 57, and overflows at 62.
int end_of_run(const CoefficientSchedule& schedule, int first, int steps, bool wide, float largest) {
  const int limit = wide ? steps : std::min(steps, first + (first == 0 ? 2 : 3));
  const float most = wide ? 600 : 52 / largest;
  int end = first + 1;
  for (float growth = schedule[first].a; end < limit && (growth *= schedule[end].a) < most;) ++end;
  return end;
}

}  // namespace

CoefficientSchedule::CoefficientSchedule(std::string_view text) {
  std::string_view rest = text;
  if (const auto* named = std::ranges::find(kNamed, text, &Named::name); named != kNamed.end()) {
    rest = named->list;
    cycles_ = named->cycles;
  }
  const auto next = [&] {
    rest.remove_prefix(std::min(rest.size(), rest.find_first_not_of(",; ")));
    float value = 0;
    const auto [end, error] = std::from_chars(rest.data(), rest.data() + rest.size(), value);
    if (error != std::errc() || !std::isfinite(value) || count_ == count_of(listed_)) {
      reject(
          "coefficients is \"{}\"; give simple, quintic, polar_express, deepseek_v4, or up to 16 triples as "
          "\"a,b,c; "
          "a,b,c\"",
          text);
    }
    rest = {end, rest.data() + rest.size()};
    return value;
  };
  do {
    const Coefficients triple{next(), next(), next()};
    listed_[count_++] = triple;
  } while (rest.find_first_not_of(",; ") != std::string_view::npos);
}

Coefficients CoefficientSchedule::operator[](int step) const {
  return listed_[cycles_ ? step % count_ : std::min(step, count_ - 1)];
}

Runs Runs::shared(const Settings& muon, Processor processor, int at_least) {
  return {muon, processor, true, at_least};
}

Runs Runs::hosted(const Settings& muon, Processor processor, int64_t rows, int64_t cols) {
  const auto [s, l] = std::minmax(rows, cols);
  return {muon, processor, s >= 64 && 4 * l >= 5 * s, 0};  // Gram saves work if it is oblong and not tiny
}

Runs::Runs(const Settings& muon, Processor processor, bool gram_pays, int at_least)
    : precision(choose_precision(muon, processor)),
      tf32(processor == Processor::kGpu && word_of(muon, "precision") == "tf32"),
      iteration(choose_iteration(muon, precision, gram_pays && !tf32)),
      coefficients(word_of(muon, "coefficients")),
      steps(static_cast<int>(number_of(muon, "ns_steps"))) {
  float largest = 1;
  for (int step = 0, end = 0; step < steps; ++step) {
    if (step == end) {
      starts_.set(step);
      end = iteration == Iteration::kGram
                ? end_of_run(coefficients, step, steps, precision == Precision::kFp32 && !tf32, largest)
                : step + 1;
    }
    if (end < steps && iteration == Iteration::kGram) largest = largest_after(coefficients[step], largest);
  }
  while (count() < std::min(at_least, steps)) {
    int longest = 0;
    for (int run = 1; run < count(); ++run) longest = length(run) > length(longest) ? run : longest;
    starts_.set(start(longest) + length(longest) / 2);
  }
}

int Runs::start(int run) const {
  for (int step = 0; step < steps; ++step) {
    if (starts_[step] && run-- == 0) return step;
  }
  return steps;
}

}  // namespace canzona
