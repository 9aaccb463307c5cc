#include "runtime/checkpoint/needed_files.h"

#include <algorithm>
#include <map>

namespace canzona {
namespace {

/// What this rank keeps of one tensor.
struct Wanted {
  std::vector<Region> weights;  // rectangles of the master weights, which AdamW's moments share
  std::set<std::string> matrices;
};

/// The saved owners of any of the wanted weights.
void add_owners(const Plan& saved, const Buffer& buffer, const Slot& slot, const std::vector<Slice>& slices,
                const Wanted& wanted, std::set<int>& files) {
  const Grid grid = saved.grid(buffer);
  const ShardedTensor sharded = saved.sharded(buffer, slot.tensor);
  for (int shard = 0; shard < grid.shards; ++shard) {
    if (sharded.copy_of(shard) > 0) continue;
    const Region held = sharded.shard_region(shard);
    const int64_t width = total_size(held.cols);
    for (const Region& weights : wanted.weights) {
      for (const Overlap& at : overlaps(held, weights)) {
        const int64_t begin = slot.offset + at.a_row * width + at.a_col;
        const int64_t end = begin + (at.rows - 1) * width + at.cols;
        for (auto slice = std::ranges::upper_bound(slices, begin, {}, &Slice::end);
             slice != slices.end() && slice->begin < end; ++slice)
          files.insert(grid.gpu(slice->replica, shard));
      }
    }
  }
}

void add_hosts(const Plan& saved, const Buffer& buffer, const Slot& slot, const Wanted& wanted,
               std::set<int>& files) {
  const Grid grid = saved.grid(buffer);
  const ShardedTensor sharded = saved.sharded(buffer, slot.tensor);
  const std::vector<Matrix> matrices = sharded.matrices();
  for (size_t i = 0; i < matrices.size(); ++i) {
    const Matrix& matrix = matrices[i];
    if (!wanted.matrices.contains(sharded.matrix_name(sharded.uncut(matrix))) &&
        !wanted.matrices.contains(sharded.matrix_name(matrix)))
      continue;
    const Task task = slot.tasks[i];
    files.insert(task.gpu);
    for (int shard = 0; shard < grid.shards && task.shared(); ++shard)
      files.insert(grid.gpu(grid.replica_of(task.gpu), shard));
  }
}

}  // namespace

std::set<int> needed_files(const Engine& engine, const Plan& saved, const Matching& matching) {
  std::map<int, Wanted> wanted;  // by the saved tensor
  for (const StateEntry& entry : engine.state()) {
    if (!matching.restores(entry.tensor, entry.field)) continue;
    Wanted& tensor = wanted[matching.tensors[entry.tensor].saved];
    if (entry.field == "master") {
      tensor.weights.push_back(rectangle(entry.row, entry.col, entry.rows, entry.cols));
    } else if (const size_t slash = entry.field.rfind('/');
               engine.layout().tensor(entry.tensor).update == Update::kMatrix) {
      tensor.matrices.insert(slash == std::string::npos ? "" : entry.field.substr(0, slash));
    }
  }
  std::set<int> files;
  for (const Buffer& buffer : saved.buffers) {
    for (const Bucket& bucket : buffer.buckets) {
      std::vector<Slice> slices;
      for (const Slot& slot : bucket.slots) {
        const auto tensor = wanted.find(slot.tensor);
        if (tensor == wanted.end()) continue;
        if (slices.empty()) slices = slices_of(saved, buffer, bucket);
        add_owners(saved, buffer, slot, slices, tensor->second, files);
        add_hosts(saved, buffer, slot, tensor->second, files);
      }
    }
  }
  return files;
}

}  // namespace canzona
