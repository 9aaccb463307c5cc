// Shampoo, as in Meta's Distributed Shampoo with decoupled weight decay. Each tile is preconditioned on its
// own, and equal tiles share their launches.

#include <algorithm>
#include <cmath>
#include <optional>

#include "runtime/optimizers/newton_root.h"
#include "runtime/optimizers/tasks.h"

namespace canzona {
namespace {

/// Equal tiles, one below or beside the other.
struct Line {
  int64_t row, col;
  int64_t rows, cols;  // of each
  int64_t count;
  bool down;
};

/// Calls visit(line) for lines of at most `most` tiles. Their order is the state's.
template <class Visit>
void for_each_line(const Tiling& tiling, int64_t most, const Visit& visit) {
  const auto [rows, cols, height, width] = tiling;
  const bool down = tiling.runs_down();
  for (int64_t across = 0; across < (down ? cols : rows); across += down ? width : height) {
    for (int64_t along = 0; along < (down ? rows : cols);) {
      Line line{down ? along : across, down ? across : along, height, width, 1, down};
      line.rows = std::min(height, rows - line.row);
      line.cols = std::min(width, cols - line.col);
      line.count = std::clamp<int64_t>(down ? (rows - along) / height : (cols - along) / width, 1, most);
      visit(line);
      along += line.count * (down ? height : width);
    }
  }
}

struct Work {
  Work(Arena& arena, int64_t side, int64_t batch, bool by_newton)
      : first(arena.matrices(side, side, batch).data),
        second(arena.matrices(side, side, batch).data),
        values(arena.matrices(1, side, batch).floats()),
        partial(arena.doubles(side * batch)),
        wanted(arena.doubles(batch)),
        has(arena.doubles(batch)),
        status(make_status(arena, batch)) {
    if (by_newton) newton.emplace(arena, std::array{first, second}, side, batch);
  }

  Pointer first, second;
  float* values;
  double* partial;
  double* wanted;  // sums of squares, for grafting
  double* has;
  Status status;
  std::optional<NewtonRoots> newton;
};

struct Side {
  View factor, root;
};

struct TileState {
  View gradient, momentum, second_moment;
  std::array<Side, 2> sides;  // left, right
};

using Matrices = std::span<const HostedMatrix>;

/// One step of a line of one matrix's tiles, or of one tile of each matrix. All have taken as many steps.
class Step {
 public:
  Step(const Context& context, Matrices matrices, const TileState& tiles)
      : context_(&context), matrices_(matrices), tiles_(tiles), step_(matrices[0].control->step) {
    const auto frequency = static_cast<int64_t>(context.number("precondition_frequency"));
    const auto asked = static_cast<int64_t>(context.number("start_preconditioning_step"));
    start_ = asked > 0 ? asked : frequency;
    refreshes_ = step_ == start_ || (step_ > start_ && step_ % frequency == 0);
  }

  int64_t size() const { return tiles_.gradient.rows * tiles_.gradient.cols * tiles_.gradient.batch; }
  int64_t factor_size(int side) const { return tiles_.sides[side].factor.rows * tiles_.gradient.batch; }
  bool refreshes() const { return refreshes_; }

  void update_factors() const {
    const double beta2 = context_->number("beta2");
    View g = tiles_.gradient;
    for (const Side& side : tiles_.sides) {
      products().symmetric(g, g.t(), side.factor, static_cast<float>(beta2 == 1 ? 1 : 1 - beta2),
                           static_cast<float>(beta2));
      if (step_ == 1) set_identity(context_->device, side.root);
      g = g.t();
    }
  }

  /// A failure in fp32 is retried in fp64.
  void refresh_roots(int which, const Work& work) const {
    Device& device = context_->device;
    const Side& side = tiles_.sides[which];
    const double beta2 = context_->number("beta2");
    const float scale = beta2 == 1 ? 1 : correction(beta2);
    if (work.newton) return work.newton->find(device, side.factor, scale, context_->number("eps"), side.root);
    const View vectors = View::dense(work.first, side.factor.rows, side.factor.rows, side.factor.batch);
    eigendecompose(device, side.factor, scale, vectors, work.values, work.status);
    for (const int64_t tile : store_roots(vectors, side.root, work)) {
      if (eigendecompose_wide(device, side.factor.some(tile, 1), scale, vectors.some(0, 1), work.values,
                              work.status) &&
          store_roots(vectors.some(0, 1), side.root.some(tile, 1), work).empty()) {
        continue;
      }
      context_->warn(
          fmt::format("\"{0}\", step {1}: no inverse root of a {2} x {2} factor was found; keeping the last "
                      "preconditioner",
                      matrices_[matrices_.size() > 1 ? tile : 0].name, step_, side.factor.rows));
    }
  }

  /// Replaces the gradient by the direction.
  void precondition(const Work& work) const {
    Device& device = context_->device;
    const auto& [gradient, momentum, second_moment, sides] = tiles_;
    const std::string& grafting = word_of(context_->settings, "grafting");
    const double beta1 = context_->number("beta1");
    if (has_second_moment(context_->settings)) {
      const double given = context_->number("grafting_beta2");
      const double beta2 =
          grafting == "adagrad" ? 1 : (given >= 0 ? given : (grafting == "adam" ? 0.999 : 0.99));
      const double root_scale = grafting == "adam" ? 1 / std::sqrt(1 - std::pow(beta2, step_)) : 1;
      device.launch(
          Moments{gradient,
                  momentum,
                  second_moment,
                  gradient,
                  {static_cast<float>(beta1), static_cast<float>(1 - beta1), static_cast<float>(beta2),
                   static_cast<float>(beta2 == 1 ? 1 : 1 - beta2), correction(beta1),
                   static_cast<float>(root_scale), static_cast<float>(context_->number("grafting_eps"))}});
    } else {
      device.launch(Combine{gradient, momentum, static_cast<float>(1 - beta1), static_cast<float>(beta1)});
      if (step_ < start_) device.launch(Combine{momentum, gradient, correction(beta1)});
    }
    if (step_ < start_) return;

    const bool sgd = grafting == "sgd";  // whose direction is the corrected momentum
    if (grafting != "none") sum_squares(device, sgd ? momentum : gradient, work.partial, work.wanted);
    const View half = View::dense(work.first, gradient.rows, gradient.cols, gradient.batch);
    products().general(sides[0].root, momentum, half, correction(beta1));
    products().general(half, sides[1].root.t(), gradient);  // symmetric, and faster to read so
    if (grafting == "none") return;
    sum_squares(device, gradient, work.partial, work.has);
    device.launch(MatchNorm{gradient, work.wanted, work.has, sgd ? correction(beta1) : 1});
  }

 private:
  Products products() const { return {context_->device, word_of(context_->settings, "precision") == "tf32"}; }
  float correction(double beta) const {
    return context_->number("bias_correction") != 0 ? static_cast<float>(1 / (1 - std::pow(beta, step_))) : 1;
  }

  /// From eigenvectors and eigenvalues. Returns the tiles whose roots stay as they were.
  std::vector<int64_t> store_roots(const View& vectors, const View& roots, const Work& work) const {
    Device& device = context_->device;
    const View fresh = View::dense(work.second, vectors.rows, vectors.rows, vectors.batch);
    device.launch(WeighEigenvectors{vectors, work.values, context_->number("eps")});
    Products{device}.symmetric(vectors.t(), vectors, fresh);
    device.launch(FlagNotFinite{fresh, work.status});
    device.launch(ByStatus{fresh, roots, work.status});
    return failures(device, work.status, vectors.batch);
  }

  const Context* context_;
  Matrices matrices_;
  TileState tiles_;
  int64_t step_;
  int64_t start_;
  bool refreshes_;
};

struct Refresh {
  const Step* step;
  int side;

  int64_t size() const { return step->factor_size(side); }
};

/// The work on a batch. Matrices that share their launches need evenly spaced gradients, so those are copied.
class TiledBatch {
 public:
  TiledBatch(const Batch& batch, const Settings& settings, const DeviceTraits& traits)
      : batch_(batch),
        tiling_(batch.rows, batch.cols, settings),
        launch_(tiling_.per_launch(traits, count_of(batch.matrices))),
        by_newton_(word_of(settings, "root") == "newton"),
        tasks_(traits, 2 * tiling_.tiles() * count_of(batch.matrices), {tiling_.side(), each(), by_newton_}) {
  }

  Needs needs() const {
    Needs needs = tasks_.needs(by_newton_ ? 0 : tiling_.side(), each());
    Arena arena(nullptr);
    copies(arena);
    needs.scratch_bytes = arena.used();
    return needs;
  }

  void run(const Context& context) const {
    Arena arena(context.scratch);
    const View gradients = copies(arena);
    if (spans()) context.device.launch(MoveBatch{batch_.refs, gradients, true, 1});
    std::vector<Step> steps = steps_of(gradients, context);
    tasks_.run_by_size(context, steps, [](const Step& step, const Work& work) {
      step.update_factors();
      if (!step.refreshes()) step.precondition(work);
    });

    // Each side is a task of its own, so that even a single tile has two.
    std::erase_if(steps, [](const Step& step) { return !step.refreshes(); });
    std::vector<Refresh> roots;
    for (const Step& step : steps) roots.insert(roots.end(), {{&step, 0}, {&step, 1}});
    tasks_.run_by_size(context, roots, [](const Refresh& root, const Work& work) {
      root.step->refresh_roots(root.side, work);
    });
    tasks_.run_by_size(context, steps, [](const Step& step, const Work& work) { step.precondition(work); });
    if (spans()) context.device.launch(MoveBatch{batch_.refs, gradients, false, 1});
  }

 private:
  struct LayOut {
    int64_t side, each;
    bool by_newton;

    Work operator()(Arena& arena) const { return {arena, side, each, by_newton}; }
  };

  int each() const { return launch_.tiles * launch_.matrices; }
  bool spans() const { return launch_.matrices > 1; }

  /// They follow the tasks' scratch.
  View copies(Arena& arena) const {
    arena.bytes(tasks_.needs().scratch_bytes);
    return spans() ? arena.matrices(batch_.rows, batch_.cols, count_of(batch_.matrices)) : View{};
  }

  std::vector<Step> steps_of(const View& gradients, const Context& context) const {
    std::vector<Step> steps;
    const Matrices all = batch_.matrices;
    for (int first = 0, end = 0; first < count_of(all); first = end) {
      const TensorControl& control = *all[end++].control;
      if (control.active == 0) continue;
      const auto joins = [&](const TensorControl& next) {
        return next.active != 0 && next.step == control.step;
      };
      while (end < std::min(count_of(all), first + launch_.matrices) && joins(*all[end].control)) ++end;
      const View gradient =
          spans() ? gradients.some(first, 1) : View::dense({all[first].ref.data}, batch_.rows, batch_.cols);
      add_steps(steps, all.subspan(first, end - first), gradient, context);
    }
    return steps;
  }

  /// `gradient` is the first matrix's.
  void add_steps(std::vector<Step>& steps, Matrices matrices, const View& gradient,
                 const Context& context) const {
    Arena state(matrices[0].ref.state, sizeof(float));
    const View momentum = state.matrices(batch_.rows, batch_.cols);
    const View second_moment =
        has_second_moment(context.settings) ? state.matrices(batch_.rows, batch_.cols) : momentum;
    for_each_line(tiling_, launch_.tiles, [&](const Line& line) {
      const int64_t count = line.count * count_of(matrices);
      const auto tiles = [&](const View& whole, int64_t to_next_matrix) {
        View view = whole.block(line.row, line.col, line.rows, line.cols);
        const int64_t to_next_tile = line.down ? line.rows * whole.stride : line.cols;
        view.batch = count;
        view.batch_stride = spans() ? to_next_matrix : to_next_tile;
        return view;
      };
      const int64_t floats = 2 * (line.rows * line.rows + line.cols * line.cols);
      Pointer next{state.bytes(4 * floats * line.count)};
      const auto square = [&](int64_t n) {
        return View{std::exchange(next, next + n * n),     n, n, n, count,
                    spans() ? batch_.state_stride : floats};
      };
      const auto side = [&](int64_t n) { return Side{square(n), square(n)}; };
      steps.emplace_back(context, matrices,
                         TileState{tiles(gradient, gradient.batch_stride),
                                   tiles(momentum, batch_.state_stride),
                                   tiles(second_moment, batch_.state_stride),
                                   {side(line.rows), side(line.cols)}});
    });
  }

  const Batch& batch_;
  Tiling tiling_;
  Tiling::Launch launch_;
  bool by_newton_;
  Tasks<LayOut> tasks_;
};

class Shampoo final : public Optimizer {
 public:
  std::vector<StateField> state(int64_t rows, int64_t cols, const Settings& settings) const override {
    std::vector<StateField> fields{{"momentum", rows, cols, StateField::kByElement}};
    if (has_second_moment(settings))
      fields.push_back({"grafting_" + word_of(settings, "grafting"), rows, cols, StateField::kByElement});
    for_each_line(Tiling(rows, cols, settings), 1, [&](const Line& tile) {
      for (const auto& [name, side] : {std::pair{"left", tile.rows},
                                       {"left_root", tile.rows},
                                       {"right", tile.cols},
                                       {"right_root", tile.cols}}) {
        fields.push_back({name, side, side, StateField::kByTile, Axis::kNone, tile.row, tile.col});
      }
    });
    return fields;
  }

  Needs needs(const Batch& batch, const Settings& settings, const DeviceTraits& traits) const override {
    return TiledBatch(batch, settings, traits).needs();
  }

  double overflow_norm() const override { return kFactorOverflowNorm; }

  void update(const Batch& batch, const Context& context) const override {
    TiledBatch(batch, context.settings, context.device.traits()).run(context);
  }
};

}  // namespace

std::unique_ptr<Optimizer> make_shampoo() { return std::make_unique<Shampoo>(); }

}  // namespace canzona
