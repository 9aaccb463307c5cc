// Each rank recomputes, from step 0, the tensors of which it owns a part, and compares that part of the
// master weights. Sums over all ranks then show that every element was owned once, and that every copy of a
// parameter is its master's.

#include <algorithm>

#include "tools/run/reference.h"
#include "tools/run/trainer.h"

namespace canzona::run {
namespace {

constexpr double kTolerance = 1e-4;
constexpr double kLowPrecisionTolerance = 0.1;
constexpr double kAmbiguousTolerance = 0.03;

enum Sum { kErrorSquares, kChangeSquares, kAmbiguous, kSums };
enum Tally { kOwned, kOwnedDigest, kHeld, kHeldDigest, kTallies };

uint64_t digest(int64_t element, uint32_t bits) {
  const uint64_t mixed = (static_cast<uint64_t>(element) * 0x9e3779b97f4a7c15U ^ bits) * 0xbf58476d1ce4e5b9U;
  return mixed ^ mixed >> 31;
}

class Verifier {
 public:
  explicit Verifier(Trainer& trainer)
      : trainer_(trainer),
        runtime_(trainer.runtime()),
        steps_(runtime_.report().steps),
        sums_(kSums * trainer.tensors.size()),
        tallies_(kTallies * trainer.tensors.size()) {
    for (int i = 0, count = runtime_.state_count(); i < count; ++i) {
      const canzona_state state = runtime_.state(i);
      if (std::string_view(state.field) == "master") masters_[state.tensor].push_back(state);
    }
    for (int64_t step = 1; step <= steps_; ++step) clips_.push_back(clip_factor(step));
  }

  bool run() {
    Progress progress(trainer_.world.rank == 0);
    int done = 0;
    for (const int t : trainer_.held) {
      progress("verifying tensor", ++done, count_of(trainer_.held));
      tally_parameters(t);
      if (masters_.contains(t)) compare_masters(t);
    }
    trainer_.world.add_up(sums_);
    trainer_.world.add_up(tallies_);
    return judge();
  }

 private:
  double clip_factor(int64_t step) const {
    if (trainer_.options.clip == 0) return 1;
    double squares = 0;
    for (const StandInTensor& tensor : trainer_.tensors) {
      for (int64_t i = 0, n = tensor.spec.trained() ? tensor.spec.numel() : 0; i < n; ++i)
        squares += std::pow(double{tensor.mean_gradient(step, i)}, 2);
    }
    return std::min(1.0, trainer_.options.clip / (std::sqrt(squares) + 1e-6));
  }

  template <class T>
  std::vector<T> read(const void* from, int64_t count) const {
    std::vector<T> values(count);
    check(canzona_read(runtime_.get(), values.data(), from, count * sizeof(T)));
    return values;
  }

  void tally_parameters(int t) {
    const canzona_tensor_info info = trainer_.rank_plan.tensor(t);
    const auto tally = [&](const auto& bits) {
      trainer_.tensors[t].for_each_element([&](int64_t local, int64_t global) {
        tallies_[kTallies * t + kHeldDigest] += digest(global, bits[local]);
      });
    };
    if (info.dtype == CANZONA_FP32) {
      tally(read<uint32_t>(runtime_.parameters(info), info.numel));
    } else {
      tally(read<uint16_t>(runtime_.parameters(info), info.numel));
    }
    tallies_[kTallies * t + kHeld] = info.numel;
  }

  void compare_masters(int t) {
    const StandInTensor& tensor = trainer_.tensors[t];
    const Settings settings = trainer_.settings(t);
    const auto lr = [&](int64_t step) { return number_of(settings, "lr") * schedule(step); };
    const bool matrix = tensor.spec.update == Update::kMatrix;
    const Settings elementwise = trainer_.elementwise_settings();
    const ReferenceAdamW adamw(elementwise, steps_,
                               [&](int64_t step) { return number_of(elementwise, "lr") * schedule(step); });
    const bool narrow = trainer_.rank_plan.tensor(t).dtype == CANZONA_BF16;
    const int64_t numel = tensor.spec.numel();
    std::map<int64_t, Dense> trained;
    const auto expected = [&](int64_t element) -> double {
      if (element >= numel) return 0;
      const Position p = matrix ? tensor.locate(element) : Position{.is_elementwise = true};
      if (p.is_elementwise) {
        return adamw.train(tensor.initial_weight(element), [&](int64_t step) {
          return clips_[step - 1] * tensor.mean_gradient(step, element);
        });
      }
      if (!trained.contains(p.matrix)) trained.emplace(p.matrix, train(t, element, settings, lr));
      return trained.at(p.matrix)(p.row, p.col);
    };
    for (const canzona_state& piece : masters_[t]) {
      const std::vector<float> values =
          read<float>(piece.data, (piece.rows - 1) * piece.row_stride + piece.cols);
      for (int64_t i = 0; i < piece.rows * piece.cols; ++i) {
        const int64_t element = (piece.row + i / piece.cols) * piece.total_cols + piece.col + i % piece.cols;
        const float value = values[i / piece.cols * piece.row_stride + i % piece.cols];
        const double wanted = expected(element) * trainer_.row_factor(t, element);
        sums_[kSums * t + kErrorSquares] += std::pow(value - wanted, 2);
        sums_[kSums * t + kChangeSquares] += std::pow(wanted - tensor.initial_weight(element), 2);
        tallies_[kTallies * t + kOwnedDigest] +=
            digest(element, narrow ? to_bf16(value) : std::bit_cast<uint32_t>(value));
      }
      tallies_[kTallies * t + kOwned] += piece.rows * piece.cols;
    }
  }

  /// The final weights of the matrix that holds `element`.
  Dense train(int t, int64_t element, const Settings& settings, const std::function<double(int64_t)>& lr) {
    const StandInTensor& tensor = trainer_.tensors[t];
    const Position where = tensor.locate(element);
    const int64_t layer = tensor.spec.numel() / tensor.spec.stack_size(tensor.spec.shape);
    std::vector<int64_t> elements(where.rows * where.cols);
    for (int64_t i = element / layer * layer; i < (element / layer + 1) * layer; ++i) {
      if (const Position p = tensor.locate(i); p.matrix == where.matrix) elements[p.row * p.cols + p.col] = i;
    }
    const auto fill = [&](const auto& value) {
      Dense result(where.rows, where.cols);
      std::ranges::transform(elements, result.values.begin(), value);
      return result;
    };
    Dense weights = fill([&](int64_t i) { return tensor.initial_weight(i); });
    const auto gradient = [&](int64_t step) {
      return fill([&](int64_t i) { return clips_[step - 1] * tensor.mean_gradient(step, i); });
    };
    if (!train_matrix(trainer_.plan.options.optimizer, settings, {steps_, gradient, lr}, weights))
      sums_[kSums * t + kAmbiguous] = 1;
    return weights;
  }

  double tolerance(int t) const {
    const Settings settings = trainer_.settings(t);
    const bool is_narrow = trainer_.tensors[t].spec.dtype.value_or(
                               trainer_.options.dtype.value_or(trainer_.plan.options.dtype)) == DType::kBf16;
    if ((is_narrow && trainer_.plan.options.gradient_dtype == DType::kBf16) ||
        trainer_.options.wire != DType::kFp32 || trainer_.options.tp_wire == DType::kBf16 ||
        (settings.contains("precision") && word_of(settings, "precision") != "fp32"))
      return kLowPrecisionTolerance;
    return sums_[kSums * t + kAmbiguous] > 0 ? kAmbiguousTolerance : kTolerance;
  }

  bool judge() const {
    std::vector<std::string> faults;
    std::map<double, std::pair<double, int>> worst;  // by tolerance: the error, and the tensor
    int checked = 0;
    for (int t = 0; t < count_of(trainer_.tensors); ++t) {
      const StandInTensor& tensor = trainer_.tensors[t];
      if (!tensor.spec.trained()) continue;
      ++checked;
      const uint64_t* tally = &tallies_[kTallies * t];
      const double error =
          sums_[kSums * t + kErrorSquares] == 0
              ? 0
              : std::sqrt(sums_[kSums * t + kErrorSquares] / sums_[kSums * t + kChangeSquares]);
      const auto wanted = static_cast<uint64_t>(tensor.spec.numel() * tensor.copies);
      const double limit = tolerance(t);
      worst[limit] = std::max(worst[limit], std::pair(error, t));
      std::string fault;
      if (tally[kOwned] < wanted || (tally[kOwned] > wanted && tensor.spec.tp_pad == 0)) {
        fault = fmt::format("{} elements have an owner, of {}", tally[kOwned], wanted);
      } else if (!(error <= limit)) {
        fault = fmt::format("its change is off by {:.1e} (relative), against a tolerance of {:.0e}", error,
                            limit);
      } else if (tally[kHeldDigest] != tally[kHeld] / tally[kOwned] * tally[kOwnedDigest]) {
        fault = "some rank's parameters are not the owner's weights";
      }
      if (!fault.empty()) faults.push_back(fmt::format("  \"{}\": {}\n", printable(tensor.spec.name), fault));
    }
    if (trainer_.world.rank != 0) return faults.empty();
    std::FILE* out = trainer_.options.json ? stderr : stdout;
    if (!faults.empty()) {
      fmt::print(out, "verification FAILED for {} of {} tensors after {} steps:\n", faults.size(), checked,
                 steps_);
      for (size_t i = 0; i < std::min<size_t>(faults.size(), 10); ++i) fmt::print(out, "{}", faults[i]);
      return false;
    }
    fmt::print(out, "verified: {} tensors match the fp64 reference after {} steps\n", checked, steps_);
    for (const auto& [limit, found] : worst) {
      fmt::print(out, "  worst relative error {:.1e} (tolerance {:.0e}{}): {}\n", found.first, limit,
                 limit == kAmbiguousTolerance ? ", as SOAP met a tie between eigenvalues" : "",
                 printable(trainer_.tensors[found.second].spec.name));
    }
    return true;
  }

  Trainer& trainer_;
  Runtime& runtime_;
  int64_t steps_;
  std::vector<double> clips_;
  std::map<int, std::vector<canzona_state>> masters_;
  std::vector<double> sums_;
  std::vector<uint64_t> tallies_;
};

}  // namespace

bool verify(Trainer& trainer) { return Verifier(trainer).run(); }

}  // namespace canzona::run
