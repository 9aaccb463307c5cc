// Muon, as in torch.optim.Muon, NorMuon and AdaMuon. A host runs the steps of `Update` one after another; the
// ranks that share a matrix run the same steps, with exchanges between them. Nothing here waits for the
// device.

#include <algorithm>
#include <cmath>

#include "runtime/optimizers/newton_schulz.h"
#include "runtime/optimizers/tasks.h"
#include "schemas/work.h"

namespace canzona {
namespace {

double update_scale(const Settings& settings, double rows, double cols) {
  const std::string& rule = word_of(settings, "scale");
  if (rule == "original") return std::sqrt(std::max(1.0, rows / cols));
  if (rule == "match_rms_adamw") return 0.2 * std::sqrt(std::max(rows, cols));
  if (rule == "spectral") return std::sqrt(std::max(rows, cols));
  return rule == "unit_rms_norm" ? std::sqrt(rows / cols) : 1;
}

float gain_of(const Settings& settings, int64_t rows, int64_t cols) {
  return static_cast<float>(number_of(settings, "extra_scale") *
                            update_scale(settings, static_cast<double>(rows), static_cast<double>(cols)));
}

bool normalizes(const Settings& settings) { return number_of(settings, "normalize_rows") != 0; }

/// The whole matrix's shape, and the part of it, or the batch of such, that is here.
struct Extent {
  int64_t rows, cols;
  Sweep here;
  bool transposed;  // whether X's short side is the columns
  bool mixed;       // whether it arrives as the intake's mixture
};

/// Matrices, or one shard, that share their launches. `own` is memory that lasts through the update.
class Update {
 public:
  Update(const Extent& extent, const Settings& settings, const Runs& runs, const DeviceTraits& traits,
         Arena& own, Arena& scratch, const MatrixRef* refs, float* first, const View& directions)
      : settings_(settings),
        extent_(extent),
        refs_(refs),
        in_place_(iterates_in_place(runs, extent.here.cols, extent.here.batch)),
        leaves_iterate_(leaves_iterate(runs, settings)),
        by_columns_(normalizes_columns(settings, extent.cols > extent.rows)),
        last_run_(runs.count() - 1),
        iterations_(make_iterations(runs, traits, own, scratch, first, directions)),
        partial_(scratch.doubles(2 * extent.here.batch * extent.here.rows)) {
    totals = own.doubles(2 * extent.here.batch);
    lines = own.doubles(normalizes(settings) ? extent.here.batch * line_count() : 0);
  }

  double* totals;  // two sums for each matrix
  double* lines;   // NorMuon's, one for each row or column

  int64_t line_count() const { return by_columns_ ? extent_.here.cols : extent_.here.rows; }
  const NewtonSchulz& iterations() const { return iterations_; }

  /// Leaves `totals` for normalise().
  void add_momentum(Device& device) const {
    if (extent_.mixed) return;
    const Sweep& sweep = extent_.here;
    device.launch(MuonMomentum{refs_, sweep, partial_});
    device.launch(SumRuns{partial_, sweep.blocks_per_matrix(), 2 * sweep.batch, totals});
  }

  void normalise(Device& device) const {
    const View x = iterations_.stored(0);
    if (!extent_.mixed) return device.launch(MuonMixture{refs_, x, iterations_.lift(), totals});
    device.launch(MoveBatch{refs_, x, true, iterations_.lift() / ShardMixture::kNorm});
  }

  /// After the last run, the result is left for the engine, or else it is in place of the gradient.
  void apply(Device& device, int run, const View& factor) const {
    const bool by_element = number_of(settings_, "normalize_elements") != 0;
    const float gain = normalizes(settings_) || by_element ? 1 : scale();
    iterations_.apply(device, run, factor, in_place_ && run == last_run_ ? gain : 1);
    if (!in_place_ && !leaves_iterate_ && run == last_run_)
      device.launch(MoveBatch{refs_, iterations_.stored(run + 1), false, gain / iterations_.lift()});
    if (!by_element || run != last_run_) return;
    const double beta2 = number_of(settings_, "normalize_beta2");
    device.launch(NormalizeElements{refs_, extent_.here, static_cast<float>(beta2),
                                    static_cast<float>(1 - beta2),
                                    static_cast<float>(number_of(settings_, "normalize_eps")), scale()});
  }

  // NorMuon's three steps. The first leaves `lines`, and the second `totals`.
  void measure_lines(Device& device) const {
    if (by_columns_) return device.launch(ColumnSquares{refs_, extent_.here, lines});
    device.launch(RowSquares{refs_, extent_.here, lines});
  }
  void weigh_lines(Device& device) const {
    const int64_t batch = extent_.here.batch;
    device.launch(SumRuns{lines, line_count(), batch, totals});
    const int64_t momentum_floats = extent_.mixed ? 0 : extent_.here.rows * extent_.here.cols;
    device.launch(WeighLines{refs_, extent_.here, momentum_floats, lines, line_count(),
                             static_cast<double>(by_columns_ ? extent_.rows : extent_.cols),
                             number_of(settings_, "normalize_beta2"), number_of(settings_, "normalize_eps"),
                             totals + batch});
  }
  void scale_lines(Device& device) const {
    device.launch(ScaleLines{refs_, extent_.here, lines, by_columns_, totals, scale()});
  }

 private:
  NewtonSchulz make_iterations(const Runs& runs, const DeviceTraits& traits, Arena& own, Arena& scratch,
                               float* first, const View& directions) const {
    const auto [rows, cols, batch] = extent_.here;
    if (in_place_)
      return {own, scratch, traits, runs, View::dense({first}, rows, cols), {}, extent_.transposed, true};
    const Scalar type = scalar_of(runs.precision);
    const View last = leaves_iterate_ ? directions : own.aligned_matrices(rows, cols, batch, type);
    const View spare = own.aligned_matrices(rows, cols, batch, type);
    return {own, scratch, traits, runs, last, spare, extent_.transposed, false};
  }
  float scale() const { return gain_of(settings_, extent_.rows, extent_.cols); }

  const Settings& settings_;
  Extent extent_;
  const MatrixRef* refs_;
  bool in_place_;
  bool leaves_iterate_;
  bool by_columns_;
  int last_run_;
  NewtonSchulz iterations_;
  double* partial_;
};

/// A batch on its host, in tasks of a few matrices each.
class Hosted {
 public:
  Hosted(const Batch& batch, const Settings& settings, const DeviceTraits& traits, bool mixed)
      : batch_(batch),
        settings_(settings),
        traits_(traits),
        mixed_(mixed),
        runs_(Runs::hosted(settings, traits.processor, batch.rows, batch.cols)),
        each_(muon_launch_batch(traits, batch.rows * batch.cols, count_of(batch.matrices))),
        count_(static_cast<int>(ceil_div(count_of(batch.matrices), each_))),
        tasks_(traits, count_, Room{this}) {}

  Needs needs() const { return tasks_.needs(); }
  void run(const Context& context) const {
    tasks_.run(context, count_, [&](int task, void* memory) {
      Arena arena(memory);
      run_task(context.device, update_of(task * each_, arena));
    });
  }

 private:
  /// For the first task, and for the last, which may be a single matrix with a panel.
  struct Room {
    const Hosted* hosted;
    void* operator()(Arena& arena) const {
      std::array sizes{Arena(nullptr), Arena(nullptr)};
      hosted->update_of(0, sizes[0]);
      hosted->update_of((hosted->count_ - 1) * hosted->each_, sizes[1]);
      return arena.bytes(std::max(sizes[0].used(), sizes[1].used()));
    }
  };

  Update update_of(int first, Arena& arena) const {
    const Sweep here{batch_.rows, batch_.cols, std::min(each_, count_of(batch_.matrices) - first)};
    return {{batch_.rows, batch_.cols, here, batch_.rows > batch_.cols, mixed_},
            settings_,
            runs_,
            traits_,
            arena,
            arena,
            batch_.refs + first,
            batch_.matrices[first].ref.data,
            batch_.directions.some(first, here.batch)};
  }

  void run_task(Device& device, const Update& update) const {
    update.add_momentum(device);
    update.normalise(device);
    update.iterations().prepare(device);
    for (int run = 0; run < runs_.count(); ++run) {
      update.iterations().form_gram(device, run, true);
      update.apply(device, run, update.iterations().core(device, run, true));
    }
    if (!normalizes(settings_)) return;
    update.measure_lines(device);
    update.weigh_lines(device);
    update.scale_lines(device);
  }

  const Batch& batch_;
  const Settings& settings_;
  DeviceTraits traits_;
  bool mixed_;
  Runs runs_;
  int each_;
  int count_;
  Tasks<Room> tasks_;
};

/// muon_outline() says what the stages are.
class Shared final : public Stages {
 public:
  explicit Shared(bool mixed) : mixed_(mixed) {}

  std::vector<Exchange> exchanges(const Shard& shard, const Settings& settings,
                                  const DeviceTraits& traits) const override {
    const int64_t side = shard.cut == Axis::kRows ? shard.cols : shard.rows;
    const int64_t triangle = packed_elements(side);
    const bool across = normalizes(settings) && lines_cross_shards(shard, settings);
    return {{Exchange::kSum, mixed_ ? 0 : 2},
            {Exchange::kToHost, triangle},
            {Exchange::kFromHost, triangle, scalar_of(runs_of(shard, settings, traits).precision)},
            {Exchange::kSum, across ? side : 0},
            {Exchange::kSum, normalizes(settings) && !across ? 2 : 0}};
  }

  Memory memory(const Shard& shard, const Settings& settings, const DeviceTraits& traits) const override {
    Arena own(nullptr);
    Arena scratch(nullptr);
    update_of(shard, settings, runs_of(shard, settings, traits), traits, own, scratch);
    return {own.used(), scratch.used()};
  }

  Outline outline(const Shard& shard, const Settings& settings, const DeviceTraits& traits) const override {
    return muon_outline(runs_of(shard, settings, traits), settings);
  }

  int run(int stage, const Shard& shard, const Context& context) const override {
    Device& device = context.device;
    const Runs runs = runs_of(shard, context.settings, device.traits());
    Arena own(shard.memory);
    Arena scratch(context.scratch);
    Update update = update_of(shard, context.settings, runs, device.traits(), own, scratch);
    const int past = stage - 2 * runs.count() - 1;  // since the last run's result arrived
    if (stage <= 1) update.totals = static_cast<double*>(shard.ports[kNorm]);
    if (stage == 0) return mixed_ ? kNoExchange : start(device, shard, update);
    if (past <= 0 && stage % 2 == 0) return core(device, stage / 2 - 1, shard, update);
    if (past <= 0) multiply(device, stage / 2, runs.count(), shard, update);
    if (past < 0) return kGram;
    return normalizes(context.settings) ? normalize(device, past, shard, context.settings, update)
                                        : kNoExchange;
  }

 private:
  enum Port { kNorm, kGram, kFactor, kLines, kLineTotals };

  static Runs runs_of(const Shard& shard, const Settings& settings, const DeviceTraits& traits) {
    return Runs::shared(settings, traits.processor, shard.runs);
  }
  static bool lines_cross_shards(const Shard& shard, const Settings& settings) {
    return normalizes_columns(settings, shard.cols > shard.rows) == (shard.cut == Axis::kRows);
  }
  Update update_of(const Shard& shard, const Settings& settings, const Runs& runs, const DeviceTraits& traits,
                   Arena& own, Arena& scratch) const {
    const Extent extent{
        shard.rows, shard.cols, {shard.own_rows(), shard.own_cols(), 1}, shard.cut == Axis::kRows, mixed_};
    return {extent, settings, runs, traits, own, scratch, shard.device_ref, shard.ref.data, shard.directions};
  }

  static int start(Device& device, const Shard& shard, const Update& update) {
    if (shard.length > 0) update.add_momentum(device);
    if (shard.length == 0) device.zero(update.totals, 2 * sizeof(double));
    return kNorm;
  }

  /// Ends the run before `run`, and begins that one.
  static void multiply(Device& device, int run, int runs, const Shard& shard, const Update& update) {
    const NewtonSchulz& iterations = update.iterations();
    const View& gram = iterations.gram();
    if (run == 0) iterations.prepare(device);
    if (shard.length == 0)
      return device.zero(shard.ports[kGram], run < runs ? 4 * packed_elements(gram.rows) : 0);
    if (run == 0) {
      update.normalise(device);
    } else {
      device.launch(SpreadTriangle{iterations.factor(), {shard.ports[kFactor], gram.data.type}});
      update.apply(device, run - 1, iterations.factor());
    }
    if (run == runs) return;
    iterations.form_gram(device, run, false);
    device.launch(MoveTriangle{gram, {shard.ports[kGram]}});
  }

  static int core(Device& device, int run, const Shard& shard, const Update& update) {
    if (!shard.is_host) return kFactor;
    device.launch(SpreadTriangle{update.iterations().gram(), {shard.ports[kGram]}});
    const View factor = update.iterations().core(device, run, false);
    device.launch(MoveTriangle{factor, {shard.ports[kFactor], factor.data.type}});
    return kFactor;
  }

  /// Either the lines' sums of squares are added up over the shards, or else the matrix's are.
  static int normalize(Device& device, int step, const Shard& shard, const Settings& settings,
                       Update& update) {
    const bool across = lines_cross_shards(shard, settings);
    (across ? update.lines : update.totals) =
        static_cast<double*>(shard.ports[across ? kLines : kLineTotals]);
    if (step == 1) {
      update.weigh_lines(device);
      return kLineTotals;
    }
    if (shard.length > 0 && step == 0) update.measure_lines(device);
    if (shard.length == 0 && step == 0) device.zero(update.lines, 8 * update.line_count());
    if (shard.length > 0 && step == 2) update.scale_lines(device);
    return step == 0 ? kLines : kNoExchange;
  }

  bool mixed_;
};

class Mixing final : public Intake {
 public:
  std::string field() const override { return "momentum"; }
  Scalar type(const Settings& settings, const DeviceTraits& traits) const override {
    return scalar_of(Runs::shared(settings, traits.processor).precision);
  }
  void absorb(Device& device, Tiles<IntakeTile> tiles, Tensors tensors, double* sums) const override {
    device.launch(ShardMomentum{tiles, tensors, sums});
  }
  void write(Device& device, Tiles<IntakeTile> tiles, Tensors tensors, const double* totals) const override {
    device.launch(ShardMixture{tiles, tensors, totals});
  }
};

class Muon final : public Optimizer {
 public:
  explicit Muon(bool mixed) : mixed_(mixed), shared_(mixed) {}

  std::vector<StateField> state(int64_t rows, int64_t cols, const Settings& settings) const override {
    std::vector<StateField> fields;
    if (!mixed_) fields.push_back({mixing_.field(), rows, cols, StateField::kByElement});
    if (number_of(settings, "normalize_elements") != 0)
      fields.push_back({"mean_square", rows, cols, StateField::kByElement});
    if (!normalizes(settings)) return fields;
    fields.push_back(normalizes_columns(settings, cols > rows)
                         ? StateField{"column_mean_square", 1, cols, StateField::kApart, Axis::kRows}
                         : StateField{"row_mean_square", rows, 1, StateField::kApart, Axis::kCols});
    return fields;
  }
  Needs needs(const Batch& batch, const Settings& settings, const DeviceTraits& traits) const override {
    return Hosted(batch, settings, traits, mixed_).needs();
  }
  void update(const Batch& batch, const Context& context) const override {
    Hosted(batch, context.settings, context.device.traits(), mixed_).run(context);
  }
  Scalar direction_type(const Settings& settings, const DeviceTraits& traits) const override {
    const Runs runs = Runs::shared(settings, traits.processor);
    return leaves_iterate(runs, settings) ? scalar_of(runs.precision) : Scalar::kFp32;
  }
  float direction_gain(int64_t rows, int64_t cols, const Settings& settings,
                       const DeviceTraits& traits) const override {
    const Runs runs = Runs::shared(settings, traits.processor);
    return leaves_iterate(runs, settings) ? gain_of(settings, rows, cols) / lift_of(runs) : 1;
  }
  bool scales_gradients() const override { return !mixed_; }
  const Stages* stages() const override { return &shared_; }
  std::unique_ptr<Optimizer> in_place() const override { return std::make_unique<Muon>(true); }
  const Intake* intake() const override { return mixed_ ? &mixing_ : nullptr; }
  bool reads_controls() const override { return false; }

 private:
  bool mixed_;
  Mixing mixing_;
  Shared shared_;
};

}  // namespace

std::unique_ptr<Optimizer> make_muon() { return std::make_unique<Muon>(false); }

}  // namespace canzona
