#include "runtime/checkpoint/rank_file.h"

#include <bit>
#include <nlohmann/json.hpp>

#include "schemas/support/checksum.h"
#include "schemas/support/files.h"

namespace canzona {

static_assert(std::endian::native == std::endian::little, "safetensors is little-endian");

namespace {

/// As the next step would. The master weights themselves stay, since the trainer may put the old values back.
void take_changed_parameters(Device& device, const Band& band, std::vector<float>& masters) {
  std::vector<Bf16> copy(masters.size());
  band.download(device, copy.data(), band.entry.parameters);
  Weights{masters.data(), copy.data()}.update(CpuLanes(), std::ssize(copy),
                                              [](float weight) { return weight; });
}

}  // namespace

std::string state_key(const RankLayout& layout, const StateEntry& entry) {
  return layout.tensor(entry.tensor).name + "/" + entry.field;
}

WrittenFile write_rank_file(Engine& engine, const std::string& path) {
  Json header = Json::object();
  int64_t offset = 0;
  for (const StateEntry& entry : engine.state()) {
    if (entry.duplicate) continue;
    const std::string name = fmt::format("{}@{},{}", state_key(engine.layout(), entry), entry.row, entry.col);
    if (header.contains(name))
      reject("two arrays of state are both named \"{}\"; rename a tensor", printable(name));
    const int64_t begin = std::exchange(offset, offset + 4 * entry.rows * entry.cols);
    header[name] = {{"dtype", "F32"}, {"shape", {entry.rows, entry.cols}}, {"data_offsets", {begin, offset}}};
  }
  std::string text = header.dump();
  text.resize(round_up(std::ssize(text), 8), ' ');

  Session& session = engine.session();
  const auto file = session.patiently([path] { return std::make_shared<File>(path, File::Mode::kWrite); });
  Checksum checksum;
  const auto put = [&](auto items) {
    const auto bytes_of = [](const auto& all) {
      return std::string_view(reinterpret_cast<const char*>(all.data()), all.size() * sizeof all[0]);
    };
    checksum.add(bytes_of(items));
    return session.patiently([file, bytes_of, items = std::move(items)]() mutable {
      file->write(bytes_of(items));
      return std::move(items);
    });
  };
  put(std::array<int64_t, 1>{std::ssize(text)});
  put(text);
  std::vector<float> values;
  for (const StateEntry& entry : engine.state()) {
    if (entry.duplicate) continue;
    for_each_band(entry, [&](const Band& band) {
      values.resize(band.numel());
      band.download(session.device(), values.data(), entry.data);
      if (entry.parameters != nullptr) take_changed_parameters(session.device(), band, values);
      values = put(std::move(values));
    });
  }
  return {8 + std::ssize(text) + offset, checksum.value(), file};
}

void verify_rank_file(const std::string& path, const CheckpointIndex::FileRecord& record) {
  const File file(path, File::Mode::kRead);
  if (file.size() != record.bytes) {
    reject("{}: {}: it has {} bytes, and {} were saved", path,
           file.size() < record.bytes ? "truncated" : "corrupt", file.size(), record.bytes);
  }
  Checksum checksum;
  std::string chunk;
  for (int64_t at = 0; at < record.bytes; at += std::ssize(chunk)) {
    chunk.resize(std::min<int64_t>(1 << 23, record.bytes - at));
    file.read_at(at, chunk.data(), std::ssize(chunk));
    checksum.add(chunk);
  }
  if (format_checksum(checksum.value()) != record.checksum)
    reject("{}: corrupt: its checksum is not the one saved", path);
}

std::vector<StoredPiece> read_rank_header(const std::string& path) {
  const File file(path, File::Mode::kRead);
  int64_t length = 0;
  file.read_at(0, &length, sizeof length);
  if (length < 2 || length > std::min(kMaxFileBytes, file.size() - 8))
    reject("{}: corrupt: the header's length is {}", path, length);
  std::string text(length, '\0');
  file.read_at(8, text.data(), length);
  const JsonDocument header(std::move(text), path);

  std::vector<StoredPiece> pieces;
  for (const auto& [name, node] : header.root().members()) {
    const size_t at = name.rfind('@');
    const std::vector<std::string> corner = split_text(name.substr(at + 1), ',');
    const std::vector<int64_t> shape = node["shape"].integers(1, kMaxElements);
    const std::vector<int64_t> range = node["data_offsets"].integers(0, file.size() - 8 - length);
    if (at == std::string::npos || corner.size() != 2 || shape.size() != 2 || range.size() != 2 ||
        node["dtype"].string() != "F32" || __int128{4} * shape[0] * shape[1] != range[1] - range[0]) {
      node.refuse("this is not an array of Canzona's state");
    }
    pieces.push_back({name.substr(0, at), parse_quantity(corner[0]), parse_quantity(corner[1]), shape[0],
                      shape[1], 8 + length + range[0]});
  }
  return pieces;
}

}  // namespace canzona
