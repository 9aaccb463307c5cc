// Everything is checked, on all ranks, before the first byte of state is replaced.

#include <map>
#include <set>

#include "runtime/checkpoint/checkpoint.h"
#include "runtime/checkpoint/needed_files.h"
#include "runtime/checkpoint/rank_file.h"
#include "schemas/support/files.h"

namespace canzona {
namespace {

/// Copies rectangles from the rank files into a band of rows.
class BandReader {
 public:
  struct Rectangle {
    int file;
    int64_t offset, cols;  // of the stored piece
    Overlap at;
  };

  explicit BandReader(CheckpointPaths paths) : paths_(std::move(paths)) {}

  void read(const Rectangle& r, float* band, int64_t width) {
    if (open_rank_ != r.file) open_.emplace(paths_.rank_file(open_rank_ = r.file), File::Mode::kRead);
    const Overlap& o = r.at;
    const int64_t run = o.cols == width && o.cols == r.cols ? o.rows : 1;  // rows contiguous on both sides
    for (int64_t row = 0; row < o.rows; row += run) {
      open_->read_at(r.offset + 4 * ((o.b_row + row) * r.cols + o.b_col),
                     band + (o.a_row + row) * width + o.a_col, 4 * run * o.cols);
    }
  }

 private:
  CheckpointPaths paths_;
  int open_rank_ = -1;
  std::optional<File> open_;
};

class Loader {
 public:
  Loader(Engine& engine, const std::string& folder)
      : engine_(engine),
        layout_(engine.layout()),
        index_(engine.session().patiently([folder] { return read_index(folder); })),
        paths_{folder, index_.generation},
        saved_(engine.session().patiently([path = paths_.plan()] { return load_plan(path); })) {
    if (saved_.hash != index_.plan_hash || count_of(index_.files) != saved_.topology.world() ||
        index_.tensor_steps.size() != saved_.manifest.tensors.size()) {
      reject("{}: corrupt: it is not the plan that {} names", paths_.plan().string(),
             paths_.index().string());
    }
    matching_ = within(folder, [&] { return match_tensors(*layout_.plan, saved_); });
  }

  const std::string& note() const { return index_.note; }
  std::string identity() const { return fmt::format("{} steps, {}", index_.steps, index_checksum(index_)); }

  /// Checks this rank's share of the files. The result owns all that it uses.
  std::function<void()> verifier() const {
    return [paths = paths_, files = index_.files, first = layout_.rank(),
            ranks = layout_.groups.size(CANZONA_WORLD)] {
      for (int file = first; file < count_of(files); file += ranks)
        verify_rank_file(paths.rank_file(file), files[file]);
    };
  }

  void find_pieces() {
    for (const int file : needed_files(engine_, saved_, matching_)) {
      const auto read = [path = paths_.rank_file(file)] { return read_rank_header(path); };
      for (StoredPiece& piece : engine_.session().patiently(read))
        stored_[piece.key].emplace_back(file, std::move(piece));
    }
    std::set<std::string> needed;
    for (const StateEntry& entry : engine_.state()) {
      if (!matching_.restores(entry.tensor, entry.field)) continue;
      const std::string key = state_key(layout_, entry);
      needed.insert(key);
      const int64_t rows = std::clamp<int64_t>(entry.model_rows - entry.row, 0, entry.rows);
      const int64_t most_rows = layout_.tensor(entry.tensor).tp_pad > 0 ? kMaxCost : entry.total_rows;
      int64_t covered = 0;
      for (const auto& [file, piece] : stored_[key]) {
        if (piece.row + piece.rows > most_rows || piece.col + piece.cols > entry.total_cols)
          mismatch(key, "another shape for");
        for (const Overlap& o : overlaps(rectangle(entry.row, entry.col, rows, entry.cols),
                                         rectangle(piece.row, piece.col, piece.rows, piece.cols))) {
          covered += o.rows * o.cols;
        }
      }
      if (covered != rows * entry.cols) mismatch(key, covered == 0 ? "no values for" : "another shape for");
    }
    // State that this run would ignore means that the rest has another meaning, as in SOAP with one basis
    // fewer.
    std::set<std::string> seen;
    for (const LocalMatrix& matrix : layout_.matrices) {
      if (matrix.planned.task.gpu != layout_.rank() || !matching_.restores(matrix.planned.slot->tensor, ""))
        continue;
      const std::string prefix = layout_.tensor(matrix.tensor()).name + "/" + matrix.field("");
      if (!seen.insert(prefix).second) continue;
      const std::set<std::string> known = fields_of(matrix);
      for (auto found = stored_.lower_bound(prefix);
           found != stored_.end() && found->first.starts_with(prefix); ++found) {
        const std::string field = found->first.substr(prefix.size());
        if (field != "master" && field.find('/') == std::string::npos && !needed.contains(found->first) &&
            !known.contains(field))
          mismatch(found->first, "values that this run has no use for, in");
      }
    }
  }

  void restore() {
    const auto reader = std::make_shared<BandReader>(paths_);
    Device& device = engine_.session().device();
    std::vector<float> values;
    for (const StateEntry& entry : engine_.state()) {
      const bool restores = matching_.restores(entry.tensor, entry.field);
      if (!restores && entry.field == "master") continue;
      const auto& pieces = stored_[restores ? state_key(layout_, entry) : ""];
      for_each_band(entry, [&](const Band& band) {
        values.assign(band.numel(), 0);
        // Vocabulary padding that the checkpoint lacks keeps its weights, and starts with no moments.
        if (entry.field == "master" && entry.row + band.row + band.rows > entry.model_rows)
          band.download(device, values.data(), entry.data);
        std::vector<BandReader::Rectangle> rectangles;
        for (const auto& [file, piece] : pieces) {
          for (const Overlap& o : overlaps(rectangle(entry.row + band.row, entry.col, band.rows, entry.cols),
                                           rectangle(piece.row, piece.col, piece.rows, piece.cols))) {
            rectangles.push_back({file, piece.offset, piece.cols, o});
          }
        }
        values = engine_.session().patiently(
            [reader, rectangles, width = entry.cols, values = std::move(values)]() mutable {
              for (const BandReader::Rectangle& some : rectangles) reader->read(some, values.data(), width);
              return std::move(values);
            });
        band.for_each_run([&](int64_t here, int64_t there, int64_t count) {
          device.upload(entry.data + there, values.data() + here, 4 * count);
        });
      });
    }
    std::vector<int64_t> steps;
    steps.reserve(matching_.tensors.size());
    for (const auto& [saved, restores] : matching_.tensors)
      steps.push_back(restores >= Matching::kMomentum ? index_.tensor_steps[saved] : 0);
    engine_.controls().set_steps(steps);
    engine_.steps = index_.steps;
    for (const std::string& warning : matching_.warnings)
      engine_.session().warn(fmt::format("{}: {}", paths_.folder.string(), warning));
  }

 private:
  /// A host may lack some: those of other tiles, and those that are cut if its shard of a shared matrix is
  /// empty.
  std::set<std::string> fields_of(const LocalMatrix& matrix) const {
    const Settings& settings = engine_.controls().settings(engine_.controls().group_of(matrix.tensor()));
    const Matrix whole = layout_.sharded(matrix.tensor()).untiled(matrix.planned.matrix);
    std::set<std::string> names;
    for (const StateField& field : engine_.optimizer().state(whole.rows, whole.cols, settings))
      names.insert(field.stored_name());
    return names;
  }

  [[noreturn]] void mismatch(const std::string& key, std::string_view what) const {
    reject("{}: it has {} \"{}\"; was it saved with another --split, or other settings that shape the state?",
           paths_.folder.string(), what, printable(key));
  }

  Engine& engine_;
  const RankLayout& layout_;
  CheckpointIndex index_;
  CheckpointPaths paths_;
  Plan saved_;
  Matching matching_;
  std::map<std::string, std::vector<std::pair<int, StoredPiece>>> stored_;
};

}  // namespace

std::string load_checkpoint(Engine& engine, const std::string& folder) {
  Session& session = engine.session();
  engine.settle("load");
  const Phase phase(session.device(), "load");
  std::optional<Loader> loader;
  session.together("check of the checkpoint's files", [&] { loader.emplace(engine, folder); });
  session.together_patiently("check of the checkpoint's files", loader->verifier());
  engine.require_equal(loader->identity(), "checkpoints");
  session.together("check of the checkpoint's contents", [&] { loader->find_pieces(); });
  engine.adopt_parameters();  // for the weights that the checkpoint lacks
  try {
    session.together("reading of the checkpoint", [&] { loader->restore(); });
  } catch (const Error& error) {
    fail(Fault::kDevice, "{}; the state is now partly replaced", error.what());
  }
  engine.publish();
  session.log(LogLevel::kInfo, "loaded {}, after {} steps", folder, engine.steps);
  return loader->note();
}

}  // namespace canzona
