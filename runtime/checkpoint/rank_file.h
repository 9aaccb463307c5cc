#pragma once

// One rank's state as a safetensors file. Each array is named "TENSOR/FIELD@ROW,COL" for the corner of its
// rectangle.

#include <algorithm>

#include "runtime/checkpoint/index.h"
#include "runtime/engine/engine.h"
#include "schemas/support/files.h"

namespace canzona {

std::string state_key(const RankLayout& layout, const StateEntry& entry);  // "TENSOR/FIELD"

/// Consecutive rows of an entry, a few megabytes of them.
struct Band {
  const StateEntry& entry;
  int64_t row, rows;

  int64_t numel() const { return rows * entry.cols; }
  /// Calls visit(offset in the band, offset in the entry's memory, elements) for each contiguous run.
  template <class Visit>
  void for_each_run(const Visit& visit) const {
    const int64_t height = entry.stride == entry.cols ? rows : 1;
    for (int64_t at = 0; at < rows; at += height)
      visit(at * entry.cols, (row + at) * entry.stride, height * entry.cols);
  }
  /// `from` is laid out as the entry is.
  template <class T>
  void download(Device& device, T* to, const T* from) const {
    for_each_run([&](int64_t here, int64_t there, int64_t count) {
      device.download(to + here, from + there, count * int64_t{sizeof(T)});
    });
  }
};

template <class Visit>
void for_each_band(const StateEntry& entry, const Visit& visit) {
  const int64_t height = std::max<int64_t>(1, (1 << 21) / entry.cols);
  for (int64_t row = 0; row < entry.rows; row += height)
    visit(Band{entry, row, std::min(height, entry.rows - row)});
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
