// Shampoo, as in Meta's Distributed Shampoo with decoupled weight decay. Each tile is preconditioned on its
// own.

#include <algorithm>
#include <cmath>

#include "runtime/optimizers/tasks.h"

namespace canzona {
namespace {

int64_t tile_side(int64_t side, const Settings& settings) {
  const auto limit = static_cast<int64_t>(number_of(settings, "max_preconditioner_dim"));
  return limit == 0 ? side : std::min(side, limit);
}

int64_t longest_side(const Batch& batch, const Settings& settings) {
  return tile_side(std::max(batch.rows, batch.cols), settings);
}

/// Calls visit(row, col, rows, cols) for each tile.
template <class Visit>
void for_each_tile(int64_t rows, int64_t cols, const Settings& settings, const Visit& visit) {
  const int64_t height = tile_side(rows, settings);
  const int64_t width = tile_side(cols, settings);
  for (int64_t row = 0; row < rows; row += height) {
    for (int64_t col = 0; col < cols; col += width)
      visit(row, col, std::min(height, rows - row), std::min(width, cols - col));
  }
}

bool has_second_moment(const Settings& settings) {
  const std::string& grafting = word_of(settings, "grafting");
  return grafting != "none" && grafting != "sgd";
}

struct Work {
  Work(Carver& carver, const Batch& batch, const Settings& settings)
      : side(longest_side(batch, settings)),
        first(carver.matrices(side, side).data),
        second(carver.matrices(side, side).data),
        values(carver.matrices(1, side).floats()),
        squares(carver.doubles(2)),
        reducer(carver, side) {}

  int64_t side;
  Pointer first, second;
  float* values;
  double* squares;
  Reducer reducer;
};

auto tasks_of(const Batch& batch, const Settings& settings, const DeviceTraits& traits) {
  const int64_t tiles = ceil_div(batch.rows, tile_side(batch.rows, settings)) *
                        ceil_div(batch.cols, tile_side(batch.cols, settings));
  return Tasks(traits, 2 * tiles * count_of(batch.matrices),
               [&](Carver& carver) { return Work(carver, batch, settings); });
}

struct Side {
  View factor, root;
};

struct TileState {
  View gradient, momentum, second_moment;
  std::array<Side, 2> sides;  // left, right
};

/// One step of one tile.
class Step {
 public:
  Step(const Workbench& bench, const ActiveMatrix& active, const TileState& tile)
      : bench_(&bench), matrix_(active.matrix), tile_(tile), step_(active.control.step) {
    const auto frequency = static_cast<int64_t>(setting("precondition_frequency"));
    const auto asked = static_cast<int64_t>(setting("start_preconditioning_step"));
    start_ = asked > 0 ? asked : frequency;
    refreshes_ = step_ == start_ || (step_ > start_ && step_ % frequency == 0);
  }

  int64_t size() const { return tile_.gradient.rows * tile_.gradient.cols; }
  int64_t length(int side) const { return tile_.sides[side].factor.rows; }
  bool refreshes() const { return refreshes_; }

  void update_factors() const {
    const double beta2 = setting("beta2");
    View g = tile_.gradient;
    for (const Side& side : tile_.sides) {
      multiply_symmetric(bench_->session, g, g.t(), side.factor,
                         static_cast<float>(beta2 == 1 ? 1 : 1 - beta2), static_cast<float>(beta2));
      if (step_ == 1) set_identity(bench_->device(), side.root);
      g = g.t();
    }
  }

  void refresh_root(int side, const Work& work) const {
    Device& device = bench_->device();
    const auto& [factor, root] = tile_.sides[side];
    const double beta2 = setting("beta2");
    const View vectors = View::dense(work.first, factor.rows, factor.rows);
    const View fresh = View::dense(work.second, factor.rows, factor.rows);
    if (eigendecompose(bench_->session, factor, beta2 == 1 ? 1 : correction(beta2), vectors, work.values,
                       work.reducer)) {
      device.launch(WeighEigenvectors{vectors, work.values, setting("eps")});
      multiply_symmetric(bench_->session, vectors.t(), vectors, fresh);
      if (work.reducer.is_finite(device, fresh)) return device.launch(Combine{fresh, root});
    }
    bench_->session.warn(fmt::format(
        "\"{}\", step {}: no inverse root of a {} x {} factor was found; keeping the last preconditioner",
        matrix_->name, step_, factor.rows, factor.rows));
  }

  /// Replaces the gradient by the direction.
  void precondition(const Work& work) const {
    Device& device = bench_->device();
    const auto& [gradient, momentum, second_moment, sides] = tile_;
    const std::string& grafting = word_of(bench_->settings, "grafting");
    const double beta1 = setting("beta1");
    if (has_second_moment(bench_->settings)) {
      const double given = setting("grafting_beta2");
      const double beta2 =
          grafting == "adagrad" ? 1 : (given >= 0 ? given : (grafting == "adam" ? 0.999 : 0.99));
      const double root_scale = grafting == "adam" ? 1 / std::sqrt(1 - std::pow(beta2, step_)) : 1;
      device.launch(Moments{gradient, momentum, second_moment, gradient, static_cast<float>(beta1),
                            static_cast<float>(1 - beta1), static_cast<float>(beta2),
                            static_cast<float>(beta2 == 1 ? 1 : 1 - beta2), correction(beta1),
                            static_cast<float>(root_scale), bench_->value("grafting_eps")});
    } else {
      device.launch(Combine{gradient, momentum, static_cast<float>(1 - beta1), static_cast<float>(beta1)});
      if (step_ < start_) device.launch(Combine{momentum, gradient, correction(beta1)});
    }
    if (step_ < start_) return;

    const bool sgd = grafting == "sgd";  // whose direction is the corrected momentum
    if (grafting != "none") work.reducer.sum_squares(device, sgd ? momentum : gradient, work.squares);
    const View half = View::dense(work.first, gradient.rows, gradient.cols);
    multiply(bench_->session, sides[0].root, momentum, half, correction(beta1));
    multiply(bench_->session, half, sides[1].root.t(), gradient);  // symmetric, and faster to read so
    if (grafting == "none") return;
    work.reducer.sum_squares(device, gradient, work.squares + 1);
    device.launch(MatchNorm{gradient, work.squares, sgd ? correction(beta1) : 1});
  }

 private:
  double setting(std::string_view name) const { return number_of(bench_->settings, name); }
  float correction(double beta) const {
    return setting("bias_correction") != 0 ? static_cast<float>(1 / (1 - std::pow(beta, step_))) : 1;
  }

  const Workbench* bench_;
  const HostedMatrix* matrix_;
  TileState tile_;
  int64_t step_;
  int64_t start_;
  bool refreshes_;
};

struct Refresh {
  const Step* step;
  int side;

  int64_t size() const { return step->length(side); }
};

std::vector<Step> steps_of(const Batch& batch, const Workbench& bench) {
  std::vector<Step> steps;
  for (const ActiveMatrix& active : active_matrices(batch, bench)) {
    Carver state(active.matrix->ref.state, sizeof(float));
    const View gradient = View::dense({active.matrix->ref.data}, batch.rows, batch.cols);
    const View momentum = state.matrices(batch.rows, batch.cols);
    const View second_moment =
        has_second_moment(bench.settings) ? state.matrices(batch.rows, batch.cols) : momentum;
    for_each_tile(
        batch.rows, batch.cols, bench.settings, [&](int64_t row, int64_t col, int64_t rows, int64_t cols) {
          const auto tile = [&](const View& whole) { return whole.block(row, col, rows, cols); };
          const auto side = [&](int64_t n) { return Side{state.matrices(n, n), state.matrices(n, n)}; };
          steps.emplace_back(
              bench, active,
              TileState{tile(gradient), tile(momentum), tile(second_moment), {side(rows), side(cols)}});
        });
  }
  return steps;
}

class Shampoo final : public Optimizer {
 public:
  std::vector<StateField> state(int64_t rows, int64_t cols, const Settings& settings) const override {
    std::vector<StateField> fields{{"momentum", rows, cols}};
    if (has_second_moment(settings))
      fields.push_back({"grafting_" + word_of(settings, "grafting"), rows, cols});
    for_each_tile(rows, cols, settings, [&](int64_t row, int64_t col, int64_t height, int64_t width) {
      for (const auto& [name, side] :
           {std::pair{"left", height}, {"left_root", height}, {"right", width}, {"right_root", width}}) {
        fields.push_back({fmt::format("{}_{}_{}", name, row, col), side, side});
      }
    });
    return fields;
  }

  Needs needs(const Batch& batch, const Settings& settings, const DeviceTraits& traits) const override {
    return tasks_of(batch, settings, traits).needs(longest_side(batch, settings));
  }

  double overflow_norm() const override { return kFactorOverflowNorm; }

  void update(const Batch& batch, const Workbench& bench) const override {
    const auto tasks = tasks_of(batch, bench.settings, bench.device().traits());
    std::vector<Step> steps = steps_of(batch, bench);
    tasks.run_by_size(bench, steps, [](const Step& step, const Work& work) {
      step.update_factors();
      if (!step.refreshes()) step.precondition(work);
    });

    // Each root is a task of its own, so that even a single tile has two.
    std::erase_if(steps, [](const Step& step) { return !step.refreshes(); });
    std::vector<Refresh> roots;
    for (const Step& step : steps) roots.insert(roots.end(), {{&step, 0}, {&step, 1}});
    tasks.run_by_size(bench, roots, [](const Refresh& root, const Work& work) {
      root.step->refresh_root(root.side, work);
    });
    tasks.run_by_size(bench, steps, [](const Step& step, const Work& work) { step.precondition(work); });
  }
};

}  // namespace

std::unique_ptr<Optimizer> make_shampoo() { return std::make_unique<Shampoo>(); }

}  // namespace canzona
