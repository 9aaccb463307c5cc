// Everything is checked, on all ranks, before the first byte of state is replaced.

#include <map>
#include <set>

#include "runtime/checkpoint/checkpoint.h"
#include "runtime/checkpoint/matching.h"
#include "runtime/checkpoint/rank_file.h"
#include "schemas/files.h"

namespace canzona {
namespace {

Region region_of(int64_t row, int64_t col, int64_t rows, int64_t cols) {
  return {{{row, row + rows}}, {{col, col + cols}}};
}

class Loader {
 public:
  Loader(Engine& engine, const std::string& folder)
      : engine_(engine),
        layout_(engine.layout()),
        index_(read_index(folder)),
        paths_{folder, index_.generation},
        saved_(load_plan(paths_.plan())) {
    if (saved_.hash != index_.plan_hash || count_of(index_.files) != saved_.topology.world() ||
        index_.tensor_steps.size() != saved_.manifest.tensors.size()) {
      reject("{}: corrupt: it is not the plan that {} names", paths_.plan().string(),
             paths_.index().string());
    }
    matching_ = within(folder, [&] { return match_tensors(*layout_.plan, saved_); });
  }

  const std::string& note() const { return index_.note; }
  std::string identity() const { return fmt::format("{} steps, {}", index_.steps, index_checksum(index_)); }

  /// The ranks share the files between them.
  void verify_files() const {
    for (int file = layout_.rank(); file < count_of(index_.files);
         file += layout_.groups.size(CANZONA_WORLD)) {
      verify_rank_file(paths_.rank_file(file), index_.files[file]);
    }
  }

  void find_pieces() {
    for (const int file : files_needed()) {
      for (StoredPiece& piece : read_rank_header(paths_.rank_file(file)))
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
        for (const Overlap& o : overlaps(region_of(entry.row, entry.col, rows, entry.cols),
                                         region_of(piece.row, piece.col, piece.rows, piece.cols))) {
          covered += o.rows * o.cols;
        }
      }
      if (covered != rows * entry.cols) mismatch(key, covered == 0 ? "no values for" : "another shape for");
    }
    // State that this run would ignore means that the rest has another meaning, as in SOAP with one basis
    // fewer.
    for (const LocalMatrix& matrix : layout_.matrices) {
      if (matrix.planned.task.gpu != layout_.rank() || !matching_.restores(matrix.planned.slot->tensor, ""))
        continue;
      const std::string prefix = layout_.tensor(matrix.planned.slot->tensor).name + "/" +
                                 (matrix.part.empty() ? "" : matrix.part + "/");
      for (auto found = stored_.lower_bound(prefix);
           found != stored_.end() && found->first.starts_with(prefix); ++found) {
        const std::string field = found->first.substr(prefix.size());
        if (field != "master" && field.find('/') == std::string::npos && !needed.contains(found->first))
          mismatch(found->first, "values that this run has no use for, in");
      }
    }
  }

  void restore() {
    std::vector<float> band;
    for (const StateEntry& entry : engine_.state()) {
      const bool restores = matching_.restores(entry.tensor, entry.field);
      if (!restores && entry.field == "master") continue;
      const auto& pieces = stored_[restores ? state_key(layout_, entry) : ""];
      for_each_band(entry, [&](int64_t row, int64_t rows) {
        float* data = entry.data + row * entry.stride;
        band.assign(rows * entry.cols, 0);
        // Vocabulary padding that the checkpoint lacks keeps its weights, and starts with no moments.
        if (entry.field == "master" && entry.row + row + rows > entry.model_rows)
          engine_.session().device().download(band.data(), data, 4 * std::ssize(band));
        for (const auto& [file, piece] : pieces) {
          for (const Overlap& o : overlaps(region_of(entry.row + row, entry.col, rows, entry.cols),
                                           region_of(piece.row, piece.col, piece.rows, piece.cols))) {
            read_rectangle(file, piece, o, band.data(), entry.cols);
          }
        }
        engine_.session().device().upload(data, band.data(), 4 * std::ssize(band));
      });
    }
    std::vector<int64_t> steps;
    steps.reserve(matching_.tensors.size());
    for (const auto& [saved, restores] : matching_.tensors)
      steps.push_back(restores == Matching::kEverything ? index_.tensor_steps[saved] : 0);
    engine_.controls().set_steps(steps);
    engine_.steps = index_.steps;
    for (const std::string& warning : matching_.warnings)
      engine_.session().warn(fmt::format("{}: {}", paths_.folder.string(), warning));
  }

 private:
  [[noreturn]] void mismatch(const std::string& key, std::string_view what) const {
    reject("{}: it has {} \"{}\"; was it saved with another --split, max_preconditioner_dim or grafting?",
           paths_.folder.string(), what, printable(key));
  }

  /// The ranks that owned any part of a tensor whose state this rank keeps.
  std::set<int> files_needed() const {
    std::vector<bool> wanted(saved_.manifest.tensors.size());
    for (const StateEntry& entry : engine_.state()) {
      if (matching_.restores(entry.tensor, entry.field)) wanted[matching_.tensors[entry.tensor].saved] = true;
    }
    std::set<int> files;
    for (const Buffer& buffer : saved_.buffers) {
      const Grid grid = saved_.grid(buffer);
      for (const Bucket& bucket : buffer.buckets) {
        std::vector<Slice> slices;
        for (const Slot& slot : bucket.slots) {
          if (!wanted[slot.tensor]) continue;
          if (slices.empty()) slices = slices_of(saved_, buffer, bucket);
          const int64_t end = slot.offset + saved_.sharded(buffer, slot.tensor).slot_numel();
          for (auto slice = std::ranges::upper_bound(slices, slot.offset, {}, &Slice::end);
               slice != slices.end() && slice->begin < end; ++slice) {
            for (int shard = 0; shard < grid.shards; ++shard) files.insert(grid.gpu(slice->replica, shard));
          }
        }
      }
    }
    return files;
  }

  void read_rectangle(int file, const StoredPiece& piece, const Overlap& o, float* band, int64_t width) {
    if (open_rank_ != file) open_.emplace(paths_.rank_file(open_rank_ = file), File::Mode::kRead);
    const int64_t run =
        o.cols == width && o.cols == piece.cols ? o.rows : 1;  // rows that are contiguous on both sides
    for (int64_t row = 0; row < o.rows; row += run) {
      open_->read_at(piece.offset + 4 * ((o.b_row + row) * piece.cols + o.b_col),
                     band + (o.a_row + row) * width + o.a_col, 4 * run * o.cols);
    }
  }

  Engine& engine_;
  const RankLayout& layout_;
  CheckpointIndex index_;
  CheckpointPaths paths_;
  Plan saved_;
  Matching matching_;
  std::map<std::string, std::vector<std::pair<int, StoredPiece>>> stored_;
  int open_rank_ = -1;
  std::optional<File> open_;
};

}  // namespace

std::string load_checkpoint(Engine& engine, const std::string& folder) {
  Session& session = engine.session();
  engine.settle("load");
  const Session::Phase phase(session, "load");
  std::optional<Loader> loader;
  session.together("check of the checkpoint's files", [&] { loader.emplace(engine, folder).verify_files(); });
  engine.require_equal(loader->identity(), "checkpoints");
  session.together("check of the checkpoint's contents", [&] { loader->find_pieces(); });
  try {
    session.together("reading of the checkpoint", [&] { loader->restore(); });
  } catch (const Error& error) {
    fail(Fault::kDevice, "{}; the state is now partly replaced", error.what());
  }
  engine.publish();
  return loader->note();
}

}  // namespace canzona
