// SOAP, as in its authors' implementation. A basis holds its vectors as rows, and the first moment stays in
// the basis between refreshes.

#include <algorithm>
#include <cmath>

#include "runtime/optimizers/tasks.h"

namespace canzona {
namespace {

/// The side of the factor for a dimension; 0 if it is left unrotated.
int64_t rotated_side(int64_t side, const Settings& settings) {
  const auto limit = static_cast<int64_t>(number_of(settings, "max_preconditioner_dim"));
  return limit == 0 || side <= limit ? side : 0;
}

int64_t longest_side(const Batch& batch, const Settings& settings) {
  return std::max(rotated_side(batch.rows, settings), rotated_side(batch.cols, settings));
}

struct Work {
  Work(Carver& carver, const Batch& batch, const Settings& settings)
      : side(longest_side(batch, settings)),
        spare{carver.bytes(4 * std::max(side * side, batch.rows * batch.cols))},
        square(carver.matrices(side, side).data),
        keys(carver.doubles(side)),
        ranks(carver.doubles(side)),
        reducer(carver, side) {}

  int64_t side;
  Pointer spare, square;
  double* keys;
  double* ranks;
  Reducer reducer;
};

auto tasks_of(const Batch& batch, const Settings& settings, const DeviceTraits& traits) {
  return Tasks(traits, count_of(batch.matrices),
               [&](Carver& carver) { return Work(carver, batch, settings); });
}

struct Side {
  View factor, basis;
  bool columns;
};

/// One step of one matrix.
class Step {
 public:
  Step(const Workbench& bench, const Work& work, const Batch& batch, const HostedMatrix& matrix)
      : bench_(bench),
        device_(bench.device()),
        work_(work),
        matrix_(matrix),
        gradient_(View::dense({matrix.ref.data}, batch.rows, batch.cols)) {
    Carver state(matrix.ref.state, sizeof(float));
    first_ = state.matrices(batch.rows, batch.cols);
    second_ = state.matrices(batch.rows, batch.cols);
    for (const bool columns : {false, true}) {
      const int64_t n = rotated_side(columns ? batch.cols : batch.rows, bench.settings);
      if (n > 0) all_sides_[rotated_++] = {state.matrices(n, n), state.matrices(n, n), columns};
    }
  }

  void run(const TensorControl& control) const {
    const double beta1 = setting("beta1");
    const double beta2 = setting("beta2");
    const double keep = setting("shampoo_beta") >= 0 ? setting("shampoo_beta") : beta2;
    for (const Side& side : sides()) {
      const View g = side.columns ? gradient_.t() : gradient_;
      multiply_symmetric(bench_.session, g, g.t(), side.factor, static_cast<float>(1 - keep),
                         static_cast<float>(keep));
      if (control.step == 1) start_basis(side);
    }
    const int64_t step = control.step - 1;
    if (step == 0) return;

    // The reference decays the weights after the update, so the decay applies to the direction too.
    double scale = control.decay;
    if (setting("bias_correction") != 0)
      scale *= std::sqrt(1 - std::pow(beta2, step)) / (1 - std::pow(beta1, step));
    rotate(gradient_, false);
    device_.launch(Moments{gradient_, first_, second_, gradient_, static_cast<float>(beta1),
                           static_cast<float>(1 - beta1), static_cast<float>(beta2),
                           static_cast<float>(1 - beta2), static_cast<float>(scale), 1, bench_.value("eps")});
    rotate(gradient_, true);
    if (step % static_cast<int64_t>(setting("precondition_frequency")) != 0) return;
    rotate(first_, true);
    for (const Side& side : sides()) refresh_basis(side);
    rotate(first_, false);
  }

 private:
  double setting(std::string_view name) const { return number_of(bench_.settings, name); }
  std::span<const Side> sides() const { return std::span(all_sides_).first(rotated_); }

  /// Into the bases, or back out of them.
  void rotate(const View& x, bool back) const {
    View from = x;
    View to = View::dense(work_.spare, x.rows, x.cols);
    for (const Side& side : sides()) {
      multiply(bench_.session, back ? side.basis.t() : side.basis, side.columns ? from.t() : from,
               side.columns ? to.t() : to);
      std::swap(from, to);
    }
    if (rotated_ == 1) device_.launch(Combine{from, x});
  }

  void start_basis(const Side& side) const {
    const View vectors = View::dense(work_.square, side.basis.rows, side.basis.rows);
    if (eigendecompose(bench_.session, side.factor, 1, vectors, static_cast<float*>(work_.spare.address),
                       work_.reducer)) {
      return device_.launch(Permute{vectors, side.basis, nullptr, false});  // the largest eigenvalue first
    }
    set_identity(device_, side.basis);
    warn(side);
  }

  /// One power iteration, from the old vectors in order of their estimated eigenvalues.
  void refresh_basis(const Side& side) const {
    const int64_t n = side.basis.rows;
    const View product = View::dense(work_.spare, n, n);
    const View sorted = View::dense(work_.square, n, n);
    multiply(bench_.session, side.basis, side.factor, product);
    if (!work_.reducer.is_finite(device_, product)) return warn(side);
    device_.launch(RowDots{product, side.basis, work_.keys});
    device_.launch(RankKeys{work_.keys, n, work_.ranks});
    device_.launch(Permute{product, sorted, work_.ranks, false});
    {
      const Session::Phase phase(bench_.session, "factorisation");
      if (!device_.orthonormalise(sorted.floats(), n) || !work_.reducer.is_finite(device_, sorted))
        return warn(side);
    }
    device_.launch(Combine{sorted, side.basis});
    const View moved = View::dense(work_.spare, second_.rows, second_.cols);
    device_.launch(Permute{second_, moved, work_.ranks, side.columns});
    device_.launch(Combine{moved, second_});
  }

  void warn(const Side& side) const {
    bench_.session.warn(
        fmt::format("\"{0}\": no eigenbasis of a {1} x {1} factor was found; keeping the last preconditioner",
                    matrix_.name, side.basis.rows));
  }

  const Workbench& bench_;
  Device& device_;
  const Work& work_;
  const HostedMatrix& matrix_;
  View gradient_, first_, second_;
  std::array<Side, 2> all_sides_{};
  int rotated_ = 0;
};

class Soap final : public Optimizer {
 public:
  std::vector<StateField> state(int64_t rows, int64_t cols, const Settings& settings) const override {
    std::vector<StateField> fields{{"rotated_exp_avg", rows, cols}, {"rotated_exp_avg_sq", rows, cols}};
    for (const auto& [name, side] : {std::pair<std::string, int64_t>{"left", rows}, {"right", cols}}) {
      if (rotated_side(side, settings) > 0)
        fields.insert(fields.end(), {{name, side, side}, {name + "_basis", side, side}});
    }
    return fields;
  }

  Needs needs(const Batch& batch, const Settings& settings, const DeviceTraits& traits) const override {
    return tasks_of(batch, settings, traits).needs(longest_side(batch, settings));
  }

  int idle_steps() const override { return 1; }

  double overflow_norm() const override { return kFactorOverflowNorm; }

  void update(const Batch& batch, const Workbench& bench) const override {
    const std::vector<ActiveMatrix> active = active_matrices(batch, bench);
    tasks_of(batch, bench.settings, bench.device().traits())
        .run(bench, count_of(active), [&](int index, const Work& work) {
          Step(bench, work, batch, *active[index].matrix).run(active[index].control);
        });
  }
};

}  // namespace

std::unique_ptr<Optimizer> make_soap() { return std::make_unique<Soap>(); }

}  // namespace canzona
