#pragma once

// Safetensors headers. The weights behind them are never read.

#include <string>
#include <vector>

#include "schemas/support/json.h"

namespace canzona {

struct StoredTensor {
  std::string name;
  std::string dtype;  // as the format spells it: "BF16", "F8_E4M3", "I32"
  std::vector<int64_t> shape;
};

/// Whether a regular file has the extension or the first bytes of the format.
bool is_safetensors(const std::string& path);

/// The file must be whole, or else end exactly where its header does.
std::vector<StoredTensor> read_safetensors(const std::string& path);

/// The tensors of every shard in an index's "weight_map". The shards are in `folder`.
std::vector<StoredTensor> read_safetensors_index(const JsonNode& index, const std::string& folder);

/// Rejects the first bytes of a file if they are a Git LFS pointer in place of the contents.
void reject_lfs_pointer(std::string_view start, const std::string& path);

}  // namespace canzona
