#include "runtime/checkpoint/checkpoint.h"
#include "runtime/checkpoint/rank_file.h"
#include "schemas/support/checksum.h"
#include "schemas/support/files.h"

namespace canzona {
namespace {

namespace fs = std::filesystem;

/// Removes every generation but the one that the index names, and keeps all if the index cannot be read.
void remove_unused(const fs::path& folder) {
  try {
    const int64_t used = fs::exists(CheckpointPaths{folder}.index()) ? read_index(folder).generation : 0;
    File(folder, File::Mode::kRead).sync();  // the index must be on the disk before what it replaced goes
    for (const int64_t generation : list_generations(folder)) {
      if (generation != used) fs::remove_all(CheckpointPaths{folder, generation}.state());
    }
  } catch (const std::exception&) {
    return;  // only space is lost, and the next save tries again
  }
}

/// A folder's name is on the disk only once its parent has been synced.
void create_lasting_folder(const fs::path& folder) {
  std::error_code error;
  std::vector<fs::path> parents;
  for (fs::path path = fs::absolute(folder); !fs::exists(path, error) && path.has_relative_path();
       path = path.parent_path())
    parents.push_back(path.parent_path());
  fs::create_directories(folder, error);
  if (error) fail(Fault::kFile, "{}: cannot create the folder: {}", folder.string(), error.message());
  for (const fs::path& parent : parents) File(parent, File::Mode::kRead).sync();
}

/// A new generation, in a folder of its own, so that the last checkpoint is untouched until the index names
/// this one.
int64_t open_generation(const fs::path& folder, const Plan& plan) {
  create_lasting_folder(folder);
  int64_t generation = 1;
  for (const int64_t used : list_generations(folder)) generation = std::max(generation, used + 1);
  remove_unused(folder);
  const CheckpointPaths paths{folder, generation};
  fs::create_directory(paths.state());
  write_file_atomically(paths.plan(), write_plan(plan));
  return generation;
}

/// Shares each rank's file record and each tensor's step count, as sums in which the other ranks add nothing.
CheckpointIndex gather_index(Engine& engine, int64_t generation, const WrittenFile& mine) {
  const RankLayout& layout = engine.layout();
  const int world = layout.groups.size(CANZONA_WORLD);
  const std::vector<int64_t> steps = engine.controls().steps();
  std::vector<double> shared(3 * world + 2 * steps.size());
  const int64_t tensors = 3 * world;
  std::ranges::copy(std::array<uint64_t, 3>{static_cast<uint64_t>(mine.bytes), mine.checksum >> 32,
                                            mine.checksum & UINT32_MAX},
                    shared.begin() + 3 * layout.rank());
  for (int t = 0; t < count_of(steps); ++t) {
    if (layout.holds(t))
      std::ranges::copy(std::array<int64_t, 2>{steps[t], 1}, shared.begin() + tensors + 2 * t);
  }
  shared = engine.session().add_up(std::move(shared), "exchange of checksums");

  CheckpointIndex index{generation, engine.steps, layout.plan->hash};
  const auto at = [&](int64_t i) { return static_cast<uint64_t>(shared[i]); };
  for (int rank = 0; rank < world; ++rank) {
    index.files.push_back(
        {static_cast<int64_t>(at(3 * rank)), format_checksum(at(3 * rank + 1) << 32 | at(3 * rank + 2))});
  }
  for (int t = 0; t < count_of(steps); ++t) {
    index.tensor_steps.push_back(
        static_cast<int64_t>(at(tensors + 2 * t) / std::max<uint64_t>(1, at(tensors + 2 * t + 1))));
  }
  return index;
}

void write_generation(Engine& engine, const fs::path& folder, const std::string& note) {
  Session& session = engine.session();
  const int rank = engine.layout().rank();
  CheckpointPaths paths{folder};
  const auto generation = std::make_shared<int64_t>();
  session.together_patiently("start of the save", [=, plan = engine.layout().plan] {
    if (rank == 0) *generation = open_generation(folder, *plan);
  });
  paths.generation =
      static_cast<int64_t>(session.add_up({static_cast<double>(*generation)}, "start of the save")[0]);
  WrittenFile written;
  session.together("writing of the checkpoint",
                   [&] { written = write_rank_file(engine, paths.rank_file(rank)); });
  session.together_patiently("writing of the checkpoint", [file = std::move(written.file)] { file->sync(); });
  CheckpointIndex index = gather_index(engine, paths.generation, written);
  index.note = note;
  session.together_patiently("writing of the index", [=] {
    if (rank != 0) return;
    for (int other = 0; other < count_of(index.files); ++other) {
      if (!fs::exists(paths.rank_file(other)))
        reject("{} is not visible on rank 0; all ranks must save to one shared folder",
               paths.rank_file(other).string());
    }
    write_index(folder, index);
  });
}

}  // namespace

void save_checkpoint(Engine& engine, const std::string& folder, const std::string& note) {
  engine.settle("save");
  Session& session = engine.session();
  const Phase phase(session.device(), "save");
  const auto tidy_up = [&] {
    session.together_patiently("end of the save", [folder, rank = engine.layout().rank()] {
      if (rank == 0) remove_unused(folder);
    });
  };
  try {
    write_generation(engine, folder, note);
  } catch (const Error& error) {
    if (error.fault() == Fault::kFile || error.fault() == Fault::kInput)
      tidy_up();  // a full disk gets its space back
    throw;
  }
  tidy_up();
  session.log(LogLevel::kInfo, "saved {}, after {} steps", folder, engine.steps);
}

}  // namespace canzona
