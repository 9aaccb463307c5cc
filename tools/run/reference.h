#pragma once

// The optimizers as their definitions state them: one process, whole matrices, fp64. No code is shared with
// the engine.

#include <cmath>
#include <functional>
#include <vector>

#include "schemas/settings.h"

namespace canzona::run {

struct Dense {
  int64_t rows = 0;
  int64_t cols = 0;
  std::vector<double> values;

  Dense(int64_t height, int64_t width) : rows(height), cols(width), values(height * width) {}
  double& operator()(int64_t row, int64_t col) { return values[row * cols + col]; }
  double operator()(int64_t row, int64_t col) const { return values[row * cols + col]; }
};

struct Training {
  int64_t steps = 0;
  std::function<Dense(int64_t step)> gradient;  // from step 1
  std::function<double(int64_t step)> lr;
};

/// Trains `weights` in place. Returns false if SOAP met two eigenvalue estimates too close for fp32 to put in
/// order, so that the run has more than one right answer.
bool train_matrix(const std::string& optimizer, const Settings& settings, const Training& training,
                  Dense& weights);

/// Or Lion, if the settings say so.
class ReferenceAdamW {
 public:
  ReferenceAdamW(const Settings& settings, int64_t steps, const std::function<double(int64_t step)>& lr);

  template <class Gradient>
  double train(double weight, const Gradient& gradient) const {
    double m = 0;
    double v = 0;
    for (size_t i = 0; i < steps_.size(); ++i) {
      const double g = gradient(i + 1);
      if (lion_) {
        const double mixture = beta1_ * m + (1 - beta1_) * g;
        weight -= steps_[i].lr * (decay_ * weight + (mixture == 0 ? 0 : std::copysign(1.0, mixture)));
        m = beta2_ * m + (1 - beta2_) * g;
        continue;
      }
      m = beta1_ * m + (1 - beta1_) * g;
      v = beta2_ * v + (1 - beta2_) * g * g;
      weight -= steps_[i].lr *
                (decay_ * weight + m / steps_[i].first_bias / (std::sqrt(v / steps_[i].second_bias) + eps_));
    }
    return weight;
  }

 private:
  struct Step {
    double lr, first_bias, second_bias;
  };
  std::vector<Step> steps_;
  double beta1_, beta2_, eps_, decay_;
  bool lion_;
};

}  // namespace canzona::run
