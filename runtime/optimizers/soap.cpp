// SOAP, as in its authors' implementation, and KL-SOAP, as in emerging-optimizers. A basis holds its vectors
// as rows, and the first moment stays in the basis between refreshes.

#include <algorithm>
#include <cmath>

#include "runtime/optimizers/linalg.h"
#include "runtime/optimizers/tasks.h"

namespace canzona {
namespace {

int64_t longest_side(const Batch& batch, const Settings& settings) {
  return std::max(rotated_side(batch.rows, settings), rotated_side(batch.cols, settings));
}

bool is_kl(const Settings& settings) { return word_of(settings, "variant") == "kl"; }

int matrices_per_task(const Batch& batch, const Settings& settings, const DeviceTraits& traits) {
  const int64_t side = longest_side(batch, settings);
  return launch_batch(traits, std::max(side * side, batch.rows * batch.cols), count_of(batch.matrices));
}

/// For a task of `count` matrices.
struct SoapWork {
  SoapWork(Arena& arena, const Batch& batch, int64_t side, int count)
      : spare{arena.bytes(4 * std::max({side * side, batch.rows * batch.cols, side * count}))},
        squares(arena.matrices(side, side, count).data),
        keys(arena.doubles(side)),
        ranks(arena.doubles(side)),
        status(make_status(arena, 2 * count)) {}

  Pointer spare, squares;
  double* keys;
  double* ranks;
  Status status;
};

auto tasks_of(const Batch& batch, const Settings& settings, int each, const DeviceTraits& traits) {
  return Tasks(traits, ceil_div(count_of(batch.matrices), each),
               [&batch, side = longest_side(batch, settings), each](Arena& arena) {
                 return SoapWork(arena, batch, side, each);
               });
}

struct SoapSide {
  View factor, basis;
  bool columns;
};

/// One step of a few consecutive matrices. The host learns how their factorisations went in one read.
class SoapStep {
 public:
  SoapStep(const Context& context, const SoapWork& work, const Batch& batch,
           std::span<const HostedMatrix> matrices)
      : context_(context),
        device_(context.device),
        products_{context.device, word_of(context.settings, "precision") == "tf32"},
        kl_(is_kl(context.settings)),
        work_(work),
        matrices_(matrices) {
    Arena state(matrices[0].ref.state, sizeof(float));
    const auto field = [&](int64_t rows, int64_t cols) {
      return View{state.matrices(rows, cols).data, rows, cols, cols, count_of(matrices), batch.state_stride};
    };
    first_ = field(batch.rows, batch.cols);
    second_ = field(batch.rows, batch.cols);
    for (const bool columns : {false, true}) {
      const int64_t n = rotated_side(columns ? batch.cols : batch.rows, context.settings);
      if (n > 0) all_sides_[rotated_++] = {field(n, n), field(n, n), columns};
    }
  }

  void run() const {
    const auto frequency = static_cast<int64_t>(context_.number("precondition_frequency"));
    const auto refreshes = [&](const HostedMatrix& m) {
      return step_of(m) > 0 && (step_of(m) + (kl_ ? 1 : 0)) % frequency == 0;
    };
    const bool any_refreshes = std::ranges::any_of(matrices_, refreshes);
    if (any_refreshes) clear(device_, work_.status);
    for (int at = 0; at < count_of(matrices_); ++at) {
      if (step_of(matrices_[at]) < 0) continue;
      (this->*(kl_ ? &SoapStep::observe_whitened : &SoapStep::observe))(at);
      if (step_of(matrices_[at]) > 0 && !kl_) descend(at);
      if (!refreshes(matrices_[at])) continue;
      rotate(at, first_.some(at, 1), true);
      for (int side = 0; side < rotated_; ++side)
        refresh_basis(at, all_sides_[side], work_.status.from(2 * at + side));
      rotate(at, first_.some(at, 1), false);
    }
    if (any_refreshes) {
      for (const int64_t failed : failures(device_, work_.status, 2 * count_of(matrices_)))
        warn(failed / 2, all_sides_[failed % 2]);
    }
    for (int at = 0, end = 0; at < count_of(matrices_); at = end + 1) {
      for (end = at; end < count_of(matrices_) && step_of(matrices_[end]) == 0;) ++end;
      for (const SoapSide& side : sides()) {
        if (end > at) start_bases(at, end - at, side);
      }
    }
    for (int at = 0; kl_ && at < count_of(matrices_); ++at) {  // in the bases that this gradient has shaped
      if (step_of(matrices_[at]) >= 0) descend(at);
    }
  }

 private:
  /// From 0, which in plain SOAP only builds the factors; -1 if the matrix has no gradient.
  static int64_t step_of(const HostedMatrix& matrix) {
    return matrix.control->active != 0 ? matrix.control->step - 1 : -1;
  }
  std::span<const SoapSide> sides() const { return std::span(all_sides_).first(rotated_); }

  View gradient_of(int at) const { return View::dense({matrices_[at].ref.data}, first_.rows, first_.cols); }
  double factor_beta() const {
    return context_.number(context_.number("shampoo_beta") >= 0 ? "shampoo_beta" : "beta2");
  }
  double bias(double beta, int64_t steps) const {
    return context_.number("bias_correction") != 0 ? 1 - std::pow(beta, steps) : 1;
  }

  void observe(int at) const {
    const double keep = factor_beta();
    for (const SoapSide& side : sides()) {
      const View g = side.columns ? gradient_of(at).t() : gradient_of(at);
      products_.symmetric(g, g.t(), side.factor.some(at, 1), static_cast<float>(1 - keep),
                          static_cast<float>(keep));
    }
  }

  /// Each factor sees the gradient as the other side's has whitened it, by its eigenvalues before this step.
  void observe_whitened(int at) const {
    const int64_t step = step_of(matrices_[at]);
    const auto take = static_cast<float>((1 - factor_beta()) / bias(factor_beta(), step + 1));
    const std::array values{work_.keys, work_.ranks};
    for (int i = 0; i < rotated_ && rotated_ == 2; ++i) {
      const View basis = all_sides_[i].basis.some(at, 1),
                 product = View::dense(work_.spare, basis.rows, basis.rows);
      if (step == 0) set_identity(device_, basis);
      products_.general(basis, all_sides_[i].factor.some(at, 1), product);
      device_.launch(RowDots{product, basis, values[i]});
    }
    for (int i = 0; i < rotated_; ++i) {
      View g = all_sides_[i].columns ? gradient_of(at) : gradient_of(at).t();  // with the other side as rows
      const auto length = static_cast<float>(g.height());
      if (rotated_ == 2) {
        const View whitened = View::dense(work_.spare, g.height(), g.width());
        products_.general(all_sides_[1 - i].basis.some(at, 1), g, whitened);
        device_.launch(WhitenRows{whitened, values[1 - i], context_.number("eps"), length});
        g = whitened;
      }
      products_.symmetric(g.t(), g, all_sides_[i].factor.some(at, 1), rotated_ == 2 ? take : take / length,
                          1 - take);
    }
  }

  /// Replaces the gradient by the direction.
  void descend(int at) const {
    const View gradient = gradient_of(at);
    const double beta1 = context_.number("beta1");
    const double beta2 = context_.number("beta2");
    const int64_t step = step_of(matrices_[at]) + (kl_ ? 1 : 0);
    // Plain SOAP decays the weights after the update, so the decay applies to the direction too. It also adds
    // eps before it corrects the second moment.
    const double root_bias = std::sqrt(bias(beta2, step));
    const double scale =
        kl_ ? 1 / bias(beta1, step) : matrices_[at].control->decay * (root_bias / bias(beta1, step));
    rotate(at, gradient, false);
    device_.launch(
        Moments{gradient,
                first_.some(at, 1),
                second_.some(at, 1),
                gradient,
                {static_cast<float>(beta1), static_cast<float>(1 - beta1), static_cast<float>(beta2),
                 static_cast<float>(1 - beta2), static_cast<float>(scale),
                 kl_ ? static_cast<float>(1 / root_bias) : 1, static_cast<float>(context_.number("eps"))}});
    rotate(at, gradient, true);
  }

  /// Into the bases, or back out of them.
  void rotate(int at, const View& x, bool back) const {
    View from = x;
    View to = View::dense(work_.spare, x.rows, x.cols);
    for (const SoapSide& side : sides()) {
      const View basis = side.basis.some(at, 1);
      products_.general(back ? basis.t() : basis, side.columns ? from.t() : from, side.columns ? to.t() : to);
      std::swap(from, to);
    }
    if (rotated_ == 1) device_.launch(Combine{from, x});
  }

  /// The largest eigenvalue comes first. A failure in fp32 is retried in fp64.
  void start_bases(int first, int count, const SoapSide& side) const {
    const View vectors = View::dense(work_.squares, side.basis.rows, side.basis.rows, count);
    auto* const values = static_cast<float*>(work_.spare.address);
    eigendecompose(device_, side.factor.some(first, count), 1, vectors, values, work_.status);
    for (int i = 0; i < count; ++i)
      device_.launch(Permute{vectors.some(i, 1), side.basis.some(first + i, 1), nullptr, false});
    for (const int64_t failed : failures(device_, work_.status, count)) {
      const View basis = side.basis.some(first + failed, 1);
      if (eigendecompose_wide(device_, side.factor.some(first + failed, 1), 1, vectors.some(0, 1), values,
                              work_.status) &&
          failures(device_, work_.status, 1).empty()) {
        device_.launch(Permute{vectors.some(0, 1), basis, nullptr, false});
        continue;
      }
      set_identity(device_, basis);
      warn(first + failed, side);
    }
  }

  /// One power iteration, from the old vectors in order of their estimated eigenvalues.
  void refresh_basis(int at, const SoapSide& side, const Status& status) const {
    const int64_t n = side.basis.rows;
    const View basis = side.basis.some(at, 1);
    const View product = View::dense(work_.spare, n, n);
    const View sorted = View::dense(work_.squares, n, n);
    Products{device_}.general(basis, side.factor.some(at, 1), product);
    device_.launch(FlagNotFinite{product, status});
    device_.launch(ByStatus{product, product, status, true});
    device_.launch(RowDots{product, basis, work_.keys});
    device_.launch(RankKeys{work_.keys, n, work_.ranks});
    device_.launch(Permute{product, sorted, work_.ranks, false});
    {
      const Phase phase(device_, "factorisation");
      device_.orthonormalise(sorted.floats(), n, status.of(Status::kSolver),
                             status.of(Status::kSecondSolver));
    }
    device_.launch(FlagNotFinite{sorted, status});
    device_.launch(ByStatus{sorted, basis, status});
    const View moved = View::dense(work_.spare, second_.rows, second_.cols);
    device_.launch(Permute{second_.some(at, 1), moved, work_.ranks, side.columns});
    device_.launch(ByStatus{moved, second_.some(at, 1), status});
  }

  void warn(int64_t at, const SoapSide& side) const {
    context_.warn(
        fmt::format("\"{0}\": no eigenbasis of a {1} x {1} factor was found; keeping the last preconditioner",
                    matrices_[at].name, side.basis.rows));
  }

  const Context& context_;
  Device& device_;
  Products products_;
  bool kl_;
  const SoapWork& work_;
  std::span<const HostedMatrix> matrices_;
  View first_, second_;
  std::array<SoapSide, 2> all_sides_{};
  int rotated_ = 0;
};

class Soap final : public Optimizer {
 public:
  std::vector<StateField> state(int64_t rows, int64_t cols, const Settings& settings) const override {
    std::vector<StateField> fields{{"rotated_exp_avg", rows, cols, StateField::kByElement},
                                   {"rotated_exp_avg_sq", rows, cols, StateField::kByElement}};
    for (const auto& [name, side] : {std::pair<std::string, int64_t>{"left", rows}, {"right", cols}}) {
      if (rotated_side(side, settings) > 0)
        fields.insert(fields.end(), {{name, side, side}, {name + "_basis", side, side}});
    }
    return fields;
  }

  Needs needs(const Batch& batch, const Settings& settings, const DeviceTraits& traits) const override {
    const int each = matrices_per_task(batch, settings, traits);
    return tasks_of(batch, settings, each, traits).needs(longest_side(batch, settings), each);
  }

  int idle_steps(const Settings& settings) const override { return is_kl(settings) ? 0 : 1; }

  double overflow_norm() const override { return kFactorOverflowNorm; }

  void update(const Batch& batch, const Context& context) const override {
    const DeviceTraits traits = context.device.traits();
    const int each = matrices_per_task(batch, context.settings, traits);
    const int count = count_of(batch.matrices);
    tasks_of(batch, context.settings, each, traits)
        .run(context, static_cast<int>(ceil_div(count, each)), [&](int task, const SoapWork& work) {
          SoapStep(context, work, batch,
                   std::span(batch.matrices).subspan(task * each, std::min(each, count - task * each)))
              .run();
        });
  }
};

}  // namespace

std::unique_ptr<Optimizer> make_soap() { return std::make_unique<Soap>(); }

}  // namespace canzona
