#include "runtime/checkpoint/index.h"

#include <nlohmann/json.hpp>

#include "schemas/support/checksum.h"
#include "schemas/support/files.h"
#include "schemas/support/json.h"

namespace canzona {
namespace {

constexpr int kVersion = 1;
constexpr std::string_view kFormat = "canzona-checkpoint";
constexpr std::string_view kStatePrefix = "canzona-state-";

}  // namespace

std::string index_checksum(const CheckpointIndex& index) {
  std::string text = fmt::format("{} {} {}", index.generation, index.steps, index.plan_hash);
  for (const int64_t steps : index.tensor_steps) text += fmt::format(" {}", steps);
  for (const auto& file : index.files) text += fmt::format(" {} {}", file.bytes, file.checksum);
  return format_checksum(checksum_of(text + index.note));
}

std::filesystem::path CheckpointPaths::state() const {
  return folder / fmt::format("{}{:06}", kStatePrefix, generation);
}
std::filesystem::path CheckpointPaths::rank_file(int rank) const {
  return state() / fmt::format("rank-{:05}.safetensors", rank);
}

std::vector<int64_t> list_generations(const std::filesystem::path& folder) {
  std::vector<int64_t> generations;
  for (const auto& entry : std::filesystem::directory_iterator(folder)) {
    const std::string name = entry.path().filename();
    if (!name.starts_with(kStatePrefix)) continue;
    const int64_t generation = std::strtoll(name.c_str() + kStatePrefix.size(), nullptr, 10);
    if (generation > 0 && generation < kMaxElements &&
        CheckpointPaths{folder, generation}.state().filename() == name)
      generations.push_back(generation);
  }
  return generations;
}

CheckpointIndex read_index(const std::filesystem::path& folder) {
  const JsonDocument document = JsonDocument::load(CheckpointPaths{folder}.index());
  const JsonNode root = document.root();
  if (root["format"].string() != kFormat) root.refuse("this is not a Canzona checkpoint");
  if (root["version"].integer(1, INT32_MAX) > kVersion)
    root.refuse("this checkpoint comes from a later release; upgrade Canzona");
  CheckpointIndex index{root["generation"].integer(1, kMaxElements), root["steps"].integer(0, kMaxElements),
                        root["plan_hash"].string(), root["tensor_steps"].integers(0, kMaxElements)};
  for (const JsonNode& file : root["files"].items())
    index.files.push_back({file["bytes"].integer(8, kMaxCost), file["checksum"].string()});
  if (const auto note = root.find("note")) index.note = note->string();
  if (root["hash"].string() != index_checksum(index))
    root.refuse("corrupt: the contents do not match the hash");
  return index;
}

void write_index(const std::filesystem::path& folder, const CheckpointIndex& index) {
  Json json{{"format", kFormat},
            {"version", kVersion},
            {"hash", index_checksum(index)},
            {"generation", index.generation},
            {"steps", index.steps},
            {"plan_hash", index.plan_hash},
            {"tensor_steps", index.tensor_steps}};
  for (const auto& file : index.files)
    json["files"].push_back({{"bytes", file.bytes}, {"checksum", file.checksum}});
  if (!index.note.empty()) json["note"] = index.note;
  const std::string text = format_json(json);
  if (std::ssize(text) > kMaxFileBytes || Json::parse(text).value("note", "") != index.note)
    reject("the note is too long, or is not UTF-8");
  const CheckpointPaths paths{folder, index.generation};
  write_file_atomically(paths.state() / "checkpoint.json", text);
  File(folder, File::Mode::kRead).sync();
  std::filesystem::rename(paths.state() / "checkpoint.json", paths.index());
  within(paths.index().string() + " is in place, but may not survive a crash",
         [&] { File(folder, File::Mode::kRead).sync(); });
}

}  // namespace canzona
