#include "planner/models/safetensors.h"

#include <algorithm>
#include <filesystem>
#include <map>
#include <set>

#include "schemas/support/files.h"

namespace canzona {
namespace {

namespace fs = std::filesystem;

constexpr int64_t kLengthBytes = 8;
constexpr int64_t kMaxHeaderBytes = 100'000'000;  // the format's own limit

std::string read_start(const File& file) {
  std::string start(std::min<int64_t>(file.size(), 64), '\0');
  file.read_at(0, start.data(), std::ssize(start));
  return start;
}

/// The header's length, if `start` is a little-endian length below 2^32 and then the opening of an object.
std::optional<int64_t> header_length(std::string_view start) {
  if (std::ssize(start) <= kLengthBytes || start[kLengthBytes] != '{') return std::nullopt;
  uint64_t length = 0;
  for (int i = kLengthBytes - 1; i >= 0; --i) length = length * 256 + static_cast<unsigned char>(start[i]);
  if (length > UINT32_MAX) return std::nullopt;
  return static_cast<int64_t>(length);
}

std::string read_header(const File& file, const std::string& path) {
  const std::string start = read_start(file);
  reject_lfs_pointer(start, path);
  if (std::ssize(start) <= kLengthBytes) {
    reject("{}: truncated: {} bytes cannot hold a safetensors header; download it again", path, start.size());
  }
  const auto length = header_length(start);
  if (!length)
    reject("{}: not a safetensors file: it does not start with a header's length and \"{{\"", path);
  if (*length > kMaxHeaderBytes) {
    reject("{}: the header claims {} bytes, more than the format's limit of {}", path, format_count(*length),
           format_count(kMaxHeaderBytes));
  }
  if (kLengthBytes + *length > file.size()) {
    reject("{}: truncated: the header needs {} bytes, but the file has {}; download it again", path,
           format_count(kLengthBytes + *length), format_count(file.size()));
  }
  std::string header(*length, '\0');
  file.read_at(kLengthBytes, header.data(), *length);
  return header;
}

/// Symbolic links are followed, since the Hugging Face cache makes every shard one.
void check_shard_name(const JsonNode& shard) {
  const std::string& name = shard.string();
  const fs::path path(name);
  if (name.empty() || name.find('\0') != std::string::npos || path.is_absolute() ||
      std::find(path.begin(), path.end(), "..") != path.end()) {
    shard.refuse(fmt::format("the shard \"{}\" must be a file inside the index's folder", printable(name)));
  }
}

}  // namespace

void reject_lfs_pointer(std::string_view start, const std::string& path) {
  if (start.starts_with("version ") && start.substr(0, 64).find("git-lfs") != std::string_view::npos) {
    reject("{}: this is a Git LFS pointer, not the file itself; fetch it with `git lfs pull`", path);
  }
}

bool is_safetensors(const std::string& path) {
  return lower(path).ends_with(".safetensors") || header_length(read_start(File(path, File::Mode::kRead)));
}

std::vector<StoredTensor> read_safetensors(const std::string& path) {
  const File file(path, File::Mode::kRead);
  std::string text = read_header(file, path);
  const int64_t data_start = kLengthBytes + std::ssize(text);
  const JsonDocument header(std::move(text), path);

  std::vector<StoredTensor> tensors;
  int64_t data_bytes = 0;
  for (const auto& [name, entry] : header.root().members()) {
    if (name == "__metadata__") continue;
    tensors.push_back({name, entry["dtype"].string(), entry["shape"].integers(0, kMaxElements)});
    for (const int64_t offset : entry["data_offsets"].integers(0, kMaxCost)) {
      data_bytes = std::max(data_bytes, offset);
    }
  }
  if (file.size() > data_start && file.size() < data_start + data_bytes) {
    reject("{}: truncated: the header describes {} bytes, but the file has {}; download it again", path,
           format_count(data_start + data_bytes), format_count(file.size()));
  }
  return tensors;
}

std::vector<StoredTensor> read_safetensors_index(const JsonNode& index, const std::string& folder) {
  const JsonNode weight_map = index["weight_map"];
  std::map<std::string, std::set<std::string>> names_in_shard;
  for (const auto& [name, shard] : weight_map.members()) {
    if (!names_in_shard.contains(shard.string())) check_shard_name(shard);
    names_in_shard[shard.string()].insert(name);
  }

  std::vector<StoredTensor> tensors;
  for (auto& [shard, names] : names_in_shard) {
    const std::string path = (fs::path(folder) / shard).string();
    if (std::error_code error; !fs::is_regular_file(path, error)) {
      weight_map.refuse(fmt::format(
          "the shard {} is missing; an index has no shapes, so put its shards beside it", printable(path)));
    }
    for (StoredTensor& tensor : read_safetensors(path)) {
      const bool listed_here = names.erase(tensor.name) > 0;
      if (listed_here || !weight_map.has(tensor.name)) tensors.push_back(std::move(tensor));
    }
    if (!names.empty()) {
      weight_map.refuse(fmt::format("\"{}\" is not in {}; the index belongs to other shards",
                                    printable(*names.begin()), printable(shard)));
    }
    if (count_of(tensors) > kMaxTensors) {
      weight_map.refuse(fmt::format("more than the limit of {} tensors", kMaxTensors));
    }
  }
  return tensors;
}

}  // namespace canzona
