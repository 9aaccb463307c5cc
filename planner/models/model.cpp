#include "planner/models/model.h"

#include <algorithm>
#include <filesystem>
#include <iterator>

#include "planner/models/builtins.h"
#include "planner/models/checkpoint.h"
#include "planner/models/config.h"
#include "planner/models/gated_parts.h"
#include "planner/models/name_sharding.h"
#include "planner/models/options.h"
#include "planner/models/tensor_names.h"
#include "planner/models/update_rule.h"
#include "schemas/support/files.h"

namespace canzona {
namespace {

namespace fs = std::filesystem;

constexpr std::string_view kSources =
    "MODEL is a built-in name, a manifest, a config.json, a safetensors file or index, or a folder with one";

struct Reading {
  Layout layout;
  const ConfigImporter& importer;
  bool is_layout_given;
  DeltaNet delta_net{};  // from a config, for tensors that come from elsewhere

  Reading with(const JsonNode& config) const {
    return {layout, importer, is_layout_given, read_delta_net(config)};
  }
  /// Those families have always had transformers' names by default, and plans and checkpoints hold them.
  bool asks_for_delta_net(const JsonNode& config) const {
    return is_layout_given && layout == Layout::kMegatron && is_delta_net_family(config);
  }
};

Manifest from_stored(std::vector<StoredTensor> stored, const std::string& source, const Reading& reading) {
  return within(source, [&] { return checkpoint_manifest(std::move(stored), reading.delta_net); });
}

/// What canzona.torch hands over: a manifest in which only the tensors' modules have decided anything.
Manifest from_live_model(const JsonNode& root, const std::string& source, const Reading& reading) {
  Manifest manifest = read_manifest(root["manifest"], source);
  const std::string infer = root["infer"].string();
  if (infer == "all") {
    keep_main_layers(manifest);
    mark_experts(manifest);
    shard_by_name(manifest);
  } else if (infer == "parts") {
    find_parts_by_name(manifest);
  }
  if (infer != "none") find_gated_parts(manifest, reading.delta_net);
  apply_update_rule(manifest);
  within(source, [&] { validate(manifest); });
  return manifest;
}

Manifest from_transformers(const JsonNode& config, const std::string& source, const Reading& reading) {
  const JsonDocument live(reading.importer(format_json(config.raw())), source);
  Manifest manifest = from_live_model(live.root(), source, reading.with(config));
  manifest.name = lower(config["model_type"].string());
  add_config_notes(config, manifest);
  if (reading.layout != Layout::kHf) {
    manifest.notes.emplace_back(
        is_delta_net_family(config)
            ? "The tensors are those of --layout hf, as this family has Megatron's only with --layout "
              "megatron."
            : "This family has no Megatron layout here: the tensors are those of --layout hf.");
  }
  return manifest;
}

/// transformers builds a wrapper whole, where we know only its text model. It has no layout but its own.
Manifest from_config(const JsonDocument& document, const Reading& reading) {
  const JsonNode config = document.root();
  const bool is_delta_net = reading.asks_for_delta_net(config);
  const bool is_known = is_delta_net || why_unknown(config).empty();
  const std::optional<JsonNode> inner = is_known ? std::nullopt : known_text_model(config);
  std::string other_way = "The canzona command that pip installs takes every family that transformers knows";
  if (!is_known && reading.importer && config.has("model_type") &&
      (!inner || reading.layout == Layout::kHf)) {
    try {
      return from_transformers(config, document.source(), reading);
    } catch (const Error& error) {
      other_way = error.what();
    }
  }
  if (!is_known && is_delta_net_family(config)) other_way += ". --layout megatron gives Megatron's tensors";
  Manifest manifest =
      is_delta_net ? read_delta_net_config(config) : read_config(config, reading.layout, other_way);
  within(document.source(), [&] { validate(manifest); });
  apply_update_rule(manifest);
  return manifest;
}

bool has_format(const JsonNode& root, std::string_view name) {
  const auto format = root.is_object() ? root.find("format") : std::nullopt;
  return format && format->is_string() && format->string() == name;
}

bool is_config(const JsonNode& root) { return root.has("model_type") || root.has("architectures"); }

/// An index is read only if `folder` says where its shards are.
Manifest from_text(std::string text, const std::string& source, const Reading& reading,
                   const std::optional<fs::path>& folder = std::nullopt) {
  reject_lfs_pointer(text, source);
  const JsonDocument document(std::move(text), source);
  const JsonNode root = document.root();
  if (has_format(root, "canzona-live-model")) return from_live_model(root, source, reading);
  if (has_format(root, "canzona-plan")) {
    root.refuse("this is a plan, not a model; give the model that it was made from");
  }
  if (root.has("tensors")) return read_manifest(root, source);
  if (is_config(root)) return from_config(document, reading);
  if (root.has("_class_name") || root.has("_diffusers_version")) {
    root.refuse(
        "this is a config of diffusers. Build the model on the meta device and plan "
        "canzona.torch.manifest(model), or give its safetensors file");
  }
  if (root.has("weight_map")) {
    if (!folder)
      root.refuse("a safetensors index has no shapes; give its path, so that its shards are found");
    return from_stored(read_safetensors_index(root, folder->string()), source, reading);
  }
  if (root.is_object()) {
    constexpr Names<3> kKeys{"tensors", "model_type", "weight_map"};
    for (const auto& [key, value] : root.members()) {
      const std::string advice = suggest(key, kKeys);
      if (advice.ends_with('?')) root.refuse(fmt::format("unknown key \"{}\"; {}", printable(key), advice));
    }
  }
  root.refuse(R"(not a model: expected an object with "tensors" (a manifest), "model_type" (a config.json) )"
              R"(or "weight_map" (a safetensors index))");
}

/// 4 for "model-00001-of-00004.safetensors", and 0 for a name without such a count.
size_t shard_count(const fs::path& path) {
  const std::vector<std::string> words = split_text(path.stem().string(), '-');
  if (words.size() < 3 || words[words.size() - 2] != "of") return 0;
  const std::string& count = words.back();
  if (count.empty() || count.size() > 9 || count.find_first_not_of("0123456789") != count.npos) return 0;
  return std::stoul(count);
}

Manifest from_shards(const std::vector<fs::path>& shards, const std::string& source, const Reading& reading) {
  if (const size_t count = shard_count(shards.front()); count > shards.size()) {
    reject("{}: only {} of the checkpoint's {} shards; give its index, or a folder with all of them", source,
           shards.size(), count);
  }
  std::vector<StoredTensor> stored;
  for (const fs::path& shard : shards) {
    std::ranges::move(read_safetensors(shard.string()), std::back_inserter(stored));
    if (count_of(stored) > kMaxTensors) reject("{}: more than the limit of {} tensors", source, kMaxTensors);
  }
  return from_stored(std::move(stored), source, reading);
}

Manifest from_file(const fs::path& path, const Reading& reading) {
  if (std::error_code error; fs::is_regular_file(path, error) && is_safetensors(path.string())) {
    return from_shards({path}, path.string(), reading);
  }
  constexpr Names<6> kOtherWeights{".bin", ".pt", ".pth", ".ckpt", ".gguf", ".onnx"};
  if (std::ranges::count(kOtherWeights, lower(path.extension().string())) > 0) {
    reject("{}: {} files are not read. {}", path.string(), path.extension().string(), kSources);
  }
  return from_text(read_file(path.string()), path.string(), reading, path.parent_path());
}

/// In the order of their names. Hidden files, such as the "._" copies that macOS leaves, do not count.
std::vector<fs::path> files_ending(const fs::path& folder, std::string_view ending) {
  std::vector<fs::path> paths;
  std::error_code error;
  for (fs::directory_iterator entry(folder, error), end; !error && entry != end; entry.increment(error)) {
    const std::string name = lower(entry->path().filename().string());
    if (name.ends_with(ending) && !name.starts_with('.')) paths.push_back(entry->path());
  }
  if (error) fail(Fault::kFile, "{}: cannot list: {}", folder.string(), error.message());
  std::ranges::sort(paths);
  return paths;
}

std::optional<Manifest> from_checkpoint_in(const fs::path& folder, const Reading& reading) {
  for (const char* const usual : {"model.safetensors.index.json", "model.safetensors"}) {
    if (std::error_code error; fs::exists(folder / usual, error)) return from_file(folder / usual, reading);
  }
  const std::vector<fs::path> indexes = files_ending(folder, ".safetensors.index.json");
  if (indexes.size() == 1) return from_file(indexes.front(), reading);
  const std::vector<fs::path> files = files_ending(folder, ".safetensors");
  if (files.empty()) return std::nullopt;
  const auto is_shard = [&](const fs::path& file) { return shard_count(file) >= files.size(); };
  if (files.size() > 1 && !std::ranges::all_of(files, is_shard)) {
    reject("{}: {} safetensors files, such as {} and {}, and no single index; name the one to read",
           folder.string(), files.size(), printable(files.front().filename().string()),
           printable(files.back().filename().string()));
  }
  return from_shards(files, folder.string(), reading);
}

std::optional<Manifest> from_folder(const fs::path& folder, const Reading& reading) {
  std::error_code error;
  if (const fs::path path = folder / "manifest.json"; fs::exists(path, error)) {
    const JsonDocument document = JsonDocument::load(path.string());
    if (document.root().has("tensors")) return read_manifest(document.root(), path.string());
  }
  const std::string path = (folder / "config.json").string();
  if (!fs::exists(path, error)) return from_checkpoint_in(folder, reading);

  std::string text = read_file(path);
  reject_lfs_pointer(text, path);
  const JsonDocument config(std::move(text), path);
  const std::string why = why_unknown(config.root());
  std::optional<Manifest> manifest = why.empty() || reading.asks_for_delta_net(config.root())
                                         ? std::nullopt
                                         : from_checkpoint_in(folder, reading.with(config.root()));
  if (!manifest) return from_config(config, reading);
  manifest->notes.insert(manifest->notes.begin(),
                         fmt::format("Read from the safetensors headers, since in config.json {}.", why));
  return manifest;
}

/// A file or a model's folder wins over a built-in of the same name.
Manifest from_argument(const std::string& model, const Reading& reading) {
  std::error_code error;
  const fs::file_type type = fs::status(model, error).type();
  const bool is_folder = type == fs::file_type::directory;
  if (is_folder) {
    if (auto manifest = from_folder(model, reading)) return *std::move(manifest);
  } else if (type != fs::file_type::not_found) {
    return from_file(model, reading);
  }
  if (const auto config = builtin_config(builtin_spelling(model))) {
    Manifest manifest = from_text(*config, model, reading);
    manifest.name = builtin_spelling(model);
    return manifest;
  }
  if (is_folder) reject("{}: the folder has no config.json, manifest.json or safetensors file", model);
  const std::string name = fs::path(model).filename().string();
  if (name.ends_with(".json") || name.ends_with(".safetensors")) {
    fail(Fault::kFile, "{}: no such file", printable(model));
  }
  reject("\"{}\" is not a file, a folder or a built-in name; {}", printable(model),
         suggest(name, builtin_names()));
}

}  // namespace

Manifest parse_model(std::string text, const std::string& source, const ModelOptions& options,
                     const ConfigImporter& importer, bool is_layout_given) {
  Manifest manifest = from_text(std::move(text), source, {options.layout, importer, is_layout_given});
  apply_options(options, manifest);
  return manifest;
}

void keep_earlier_defaults(const Manifest& planned, Manifest& model) {
  const auto index = index_by_name(planned);
  for (Tensor& tensor : model.tensors) {
    const auto found = index.find(tensor.name);
    if (found == index.end()) continue;
    const Tensor& then = planned.tensors[found->second];
    if (model.imported || is_in_tower(tensor.name) || is_in_prediction(tensor.name)) {
      tensor.layer = then.layer;
      tensor.stage = then.stage;
    }
    if (!model.imported) continue;
    tensor.head_dim = 0;
    if (!then.tp_dim) tensor.tp_dim.reset();
    if (then.experts == 0 && tensor.experts > 0) {
      tensor.experts = 0;
      tensor.expert.reset();
      tensor.stacked = then.stacked;
    }
    if (tensor.fused && tensor.fused->kind == FusedKind::kMla) tensor.fused.reset();
    if (is_elementwise(tensor) && default_tensor(tensor.name, tensor.shape).update == then.update)
      tensor.update = then.update;
  }
}

void keep_gated_tensors_whole(const Manifest& planned, Manifest& model) {
  const auto is_gated = [](const Tensor& t) { return t.fused && t.fused->kind >= FusedKind::kGdn; };
  if (!model.imported || std::ranges::none_of(model.tensors, is_gated)) return;
  const auto index = index_by_name(planned);
  for (Tensor& tensor : model.tensors) {
    const auto found = index.find(tensor.name);
    if (found == index.end()) continue;
    const Tensor& then = planned.tensors[found->second];
    if (!then.fused && is_gated(tensor)) tensor.fused.reset();
    if (then.head_dim == 0) tensor.head_dim = 0;
  }
}

Manifest load_model(const std::string& model, const ModelOptions& options, const ConfigImporter& importer,
                    bool is_layout_given) {
  Manifest manifest = from_argument(model, {options.layout, importer, is_layout_given});
  apply_options(options, manifest);
  return manifest;
}

}  // namespace canzona
