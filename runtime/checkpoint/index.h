#pragma once

#include <filesystem>
#include <string>
#include <vector>

#include "schemas/support/numbers.h"

namespace canzona {

/// checkpoint.json. Replacing this one file is what makes a new checkpoint visible.
struct CheckpointIndex {
  struct FileRecord {
    int64_t bytes = 0;
    std::string checksum;
  };
  int64_t generation = 0;
  int64_t steps = 0;
  std::string plan_hash;
  std::vector<int64_t> tensor_steps;  // in the order of the plan's manifest
  std::vector<FileRecord> files;      // by rank
  std::string note;                   // the trainer's
};

/// The files of one generation of a checkpoint.
struct CheckpointPaths {
  std::filesystem::path folder;
  int64_t generation = 0;

  std::filesystem::path index() const { return folder / "checkpoint.json"; }
  std::filesystem::path state() const;
  std::filesystem::path plan() const { return state() / "plan.json"; }
  std::filesystem::path rank_file(int rank) const;
};

/// The generations that have a folder, finished or not.
std::vector<int64_t> list_generations(const std::filesystem::path& folder);

std::string index_checksum(const CheckpointIndex& index);
CheckpointIndex read_index(const std::filesystem::path& folder);
/// Ends with the rename, so the new checkpoint is visible exactly if this returns.
void write_index(const std::filesystem::path& folder, const CheckpointIndex& index);

}  // namespace canzona
