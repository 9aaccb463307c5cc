#include <algorithm>
#include <nlohmann/json.hpp>

#include "schemas/manifest.h"

namespace canzona {
namespace {

constexpr int kManifestVersion = 3;
constexpr std::string_view kFormat = "canzona-manifest";

DType read_dtype(const JsonNode& node) {
  const std::string word = lower(node.string());
  if (word == "float32") return DType::kFp32;
  return word == "bfloat16" ? DType::kBf16 : node.choice<DType>();
}

Fused read_fused(const JsonNode& node, int row_dim) {
  node.allow_keys({"kind", "names", "sizes", "groups", "dim", "elementwise", "head_dims", "sharded_apart"});
  Fused fused{.sizes = node["sizes"].integers(1, kMaxElements), .dim = row_dim};
  if (const auto kind = node.find("kind")) fused.kind = kind->choice<FusedKind>();
  if (const auto groups = node.find("groups")) fused.groups = groups->integer(1, kMaxElements);
  if (const auto dim = node.find("dim")) fused.dim = dim->small_integer(0, INT32_MAX);
  if (const auto parts = node.find("elementwise")) fused.elementwise = parts->strings();
  if (const auto sizes = node.find("head_dims")) fused.head_dims = sizes->integers(0, kMaxElements);
  if (const auto apart = node.find("sharded_apart")) fused.sharded_apart = apart->boolean();
  if (const auto names = node.find("names")) {
    fused.names = names->strings();
  } else {
    for (size_t i = 0; i < fused.sizes.size(); ++i) fused.names.push_back(std::to_string(i));
  }
  return fused;
}

Tensor read_tensor(const JsonNode& node) {
  node.allow_keys({"name",    "shape",   "update",      "tp_dim",   "tp_stride", "tp_pad",    "fused",
                   "stacked", "experts", "expert",      "layer",    "stage",     "tied_to",   "frozen",
                   "dtype",   "cost",    "state_bytes", "fsdp_dim", "head_dim",  "stack_dims"});
  Tensor tensor = default_tensor(node["name"].string(), node["shape"].integers(1, kMaxElements));
  if (const auto v = node.find("tp_dim")) tensor.tp_dim = v->small_integer(0, INT32_MAX);
  if (const auto v = node.find("fsdp_dim")) tensor.fsdp_dim = v->small_integer(0, INT32_MAX);
  if (const auto v = node.find("head_dim")) tensor.head_dim = v->integer(1, kMaxElements);
  if (const auto v = node.find("tp_stride")) tensor.tp_stride = v->small_integer(1, 1024);
  if (const auto v = node.find("tp_pad")) tensor.tp_pad = v->small_integer(0, 65536);
  if (const auto v = node.find("experts")) tensor.experts = v->small_integer(0, kMaxTensors);
  if (const auto v = node.find("expert")) tensor.expert = v->small_integer(0, kMaxTensors);
  if (tensor.experts > 0) tensor.stacked = !tensor.expert;
  if (const auto v = node.find("stack_dims")) {
    tensor.stack_dims = v->small_integer(1, kMaxDimensions);
    tensor.stacked = true;
  }
  if (const auto v = node.find("stacked")) tensor.stacked = v->boolean();
  if (tensor.stacked && count_of(tensor.shape) < tensor.row_dim() + 2) tensor.update = Update::kElementwise;
  if (const auto v = node.find("update")) tensor.update = v->choice<Update>();
  if (const auto v = node.find("fused")) tensor.fused = read_fused(*v, tensor.row_dim());
  if (const auto v = node.find("layer")) tensor.layer = v->small_integer(0, kMaxTensors);
  if (const auto v = node.find("stage")) tensor.stage = v->small_integer(0, kMaxRanks);
  if (const auto v = node.find("tied_to")) tensor.tied_to = v->string();
  if (const auto v = node.find("frozen")) tensor.frozen = v->boolean();
  if (const auto v = node.find("dtype")) tensor.dtype = read_dtype(*v);
  if (const auto v = node.find("cost")) tensor.cost = v->integer(1, kMaxCost);
  if (const auto v = node.find("state_bytes")) tensor.state_bytes = v->integer(0, kMaxCost);
  return tensor;
}

/// Writes out whatever a reader would otherwise infer, so that the meaning survives any change of defaults.
Json tensor_to_json(const Tensor& tensor) {
  Json json;
  json["name"] = tensor.name;
  json["shape"] = tensor.shape;
  json["update"] = name_of(tensor.update);
  const auto put = [&](const char* key, const auto& optional) {
    if (optional) json[key] = *optional;
  };
  put("tp_dim", tensor.tp_dim);
  put("expert", tensor.expert);
  put("layer", tensor.layer);
  put("stage", tensor.stage);
  put("cost", tensor.cost);
  put("state_bytes", tensor.state_bytes);
  put("fsdp_dim", tensor.fsdp_dim);
  if (tensor.head_dim > 0) json["head_dim"] = tensor.head_dim;
  if (tensor.tp_stride != 1) json["tp_stride"] = tensor.tp_stride;
  if (tensor.tp_pad != 0) json["tp_pad"] = tensor.tp_pad;
  if (tensor.stacked || tensor.shape.size() > 2) json["stacked"] = tensor.stacked;
  if (tensor.stack_dims > 1) json["stack_dims"] = tensor.stack_dims;
  if (tensor.experts > 0) json["experts"] = tensor.experts;
  if (!tensor.tied_to.empty()) json["tied_to"] = tensor.tied_to;
  if (tensor.frozen) json["frozen"] = true;
  if (tensor.dtype) json["dtype"] = name_of(*tensor.dtype);
  if (const auto& fused = tensor.fused) {
    json["fused"] = {{"kind", name_of(fused->kind)},
                     {"names", fused->names},
                     {"sizes", fused->sizes},
                     {"groups", fused->groups},
                     {"dim", fused->dim}};
    if (!fused->elementwise.empty()) json["fused"]["elementwise"] = fused->elementwise;
    if (!fused->head_dims.empty()) json["fused"]["head_dims"] = fused->head_dims;
    if (fused->sharded_apart) json["fused"]["sharded_apart"] = true;
  }
  return json;
}

}  // namespace

Manifest read_manifest(const JsonNode& node, const std::string& source) {
  if (const auto format = node.find("format"); format && format->string() != kFormat) {
    format->refuse(fmt::format("this is a \"{}\", not a manifest", printable(format->string())));
  }
  if (const auto version = node.find("version");
      version && version->integer(1, INT32_MAX) > kManifestVersion) {
    version->refuse("this manifest comes from a later release; upgrade Canzona");
  }
  node.allow_keys({"$schema", "format", "version", "name", "notes", "tensors"});
  Manifest manifest;
  if (const auto name = node.find("name")) manifest.name = name->string();
  if (const auto notes = node.find("notes")) manifest.notes = notes->strings();
  const std::vector<JsonNode> tensors = node["tensors"].items();
  if (count_of(tensors) > kMaxTensors)
    node.refuse(fmt::format("more than the limit of {} tensors", kMaxTensors));
  manifest.tensors.reserve(tensors.size());
  for (const JsonNode& tensor : tensors) manifest.tensors.push_back(read_tensor(tensor));
  infer_layers(manifest);
  within(source, [&] { validate(manifest); });
  return manifest;
}

int version_of(const Manifest& manifest) {
  int version = 1;
  for (const Tensor& t : manifest.tensors) {
    const Fused* f = t.fused ? &*t.fused : nullptr;
    if (f != nullptr &&
        (f->kind > FusedKind::kMla || !f->elementwise.empty() || !f->head_dims.empty() || f->sharded_apart))
      return 3;
    if (t.fsdp_dim || t.head_dim > 0 || (f != nullptr && f->kind == FusedKind::kMla)) version = 2;
  }
  return version;
}

Json manifest_to_json(const Manifest& manifest) {
  Json json{{"format", kFormat}, {"version", version_of(manifest)}};
  if (!manifest.name.empty()) json["name"] = manifest.name;
  if (!manifest.notes.empty()) json["notes"] = manifest.notes;
  Json& tensors = json["tensors"];
  for (const Tensor& tensor : manifest.tensors) tensors.push_back(tensor_to_json(tensor));
  return json;
}

std::string write_manifest(const Manifest& manifest) { return format_json(manifest_to_json(manifest)); }

std::string describe_difference(const Manifest& ours, const Manifest& theirs) {
  const auto our_index = index_by_name(ours);
  const auto their_index = index_by_name(theirs);
  for (const Tensor& tensor : theirs.tensors) {
    if (!our_index.contains(tensor.name)) return fmt::format("\"{}\" was added", printable(tensor.name));
  }
  for (int i = 0; i < count_of(ours.tensors); ++i) {
    const Tensor& tensor = ours.tensors[i];
    const auto found = their_index.find(tensor.name);
    if (found == their_index.end()) return fmt::format("\"{}\" was removed", printable(tensor.name));
    const Tensor& other = theirs.tensors[found->second];
    if (other == tensor) continue;
    const Json before = tensor_to_json(tensor);
    const Json after = tensor_to_json(other);
    const std::string key =
        split_text(Json::diff(before, after).at(0).at("path").get<std::string>(), '/').at(1);
    return fmt::format("\"{}\": {} changed from {} to {}", printable(tensor.name), key,
                       before.value(key, Json()).dump(), after.value(key, Json()).dump());
  }
  return ours.tensors == theirs.tensors ? "" : "the order of the tensors changed";
}

}  // namespace canzona
