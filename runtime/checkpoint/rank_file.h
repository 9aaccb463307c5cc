#pragma once

// One rank's state as a safetensors file. Each array is named "TENSOR/FIELD@ROW,COL" for the corner of its
// rectangle.

#include <algorithm>

#include "runtime/checkpoint/index.h"
#include "runtime/engine/engine.h"
#include "schemas/support/files.h"

namespace canzona {

std::string state_key(const RankLayout& layout, const StateEntry& entry);  // "TENSOR/FIELD"

/// Calls visit(first row, rows) for runs of an entry's rows that are contiguous in memory, and a few
/// megabytes long.
template <class Visit>
void for_each_band(const StateEntry& entry, const Visit& visit) {
  const int64_t height = entry.stride == entry.cols ? std::max<int64_t>(1, (1 << 21) / entry.cols) : 1;
  for (int64_t row = 0; row < entry.rows; row += height) visit(row, std::min(height, entry.rows - row));
}

struct WrittenFile {
  int64_t bytes = 0;
  uint64_t checksum = 0;
  std::shared_ptr<File> file;  // still open, and not yet synced
};
WrittenFile write_rank_file(Engine& engine, const std::string& path);

/// Reads the whole file, and rejects it unless it is the one recorded.
void verify_rank_file(const std::string& path, const CheckpointIndex::FileRecord& record);

struct StoredPiece {
  std::string key;
  int64_t row, col, rows, cols;
  int64_t offset;  // bytes from the start of the file
};
std::vector<StoredPiece> read_rank_header(const std::string& path);

}  // namespace canzona
