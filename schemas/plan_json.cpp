#include <algorithm>
#include <cmath>
#include <nlohmann/json.hpp>

#include "schemas/support/checksum.h"
#include "schemas/work.h"

namespace canzona {
namespace {

constexpr std::string_view kPlanFormat = "canzona-plan";

/// Feeds values, not text, to the checksum, so that reformatting a plan does not change its hash.
void serialize(const Json& value, std::string& out) {
  if (value.is_object()) {
    out += '{';
    for (auto member = value.begin(); member != value.end(); ++member) {
      if (member.key() == "hash") continue;
      out.append(member.key()).append(1, '\0');
      serialize(*member, out);
    }
    out += '}';
  } else if (value.is_array()) {
    out += '[';
    for (const Json& item : value) serialize(item, out);
    out += ']';
  } else if (value.is_string()) {
    out.append(1, '"').append(value.get_ref<const std::string&>()).append(1, '\0');
  } else if (value.is_number_integer()) {
    out.append(std::to_string(value.get<int64_t>())).append(1, ',');
  } else if (value.is_number()) {
    const double real = value.get<double>();
    out += real == std::floor(real) ? fmt::format("{:.0f},", real) : fmt::format("{:.16e},", real);
  } else {
    out.append(value.dump()).append(1, ',');
  }
}

std::string content_hash(const Json& plan) {
  std::string bytes;
  serialize(plan, bytes);
  return format_checksum(checksum_of(bytes));
}

Json topology_to_json(const Topology& t) {
  Json json{{"dp", t.dp},   {"tp", t.tp},     {"pp", t.pp},
            {"cp", t.cp},   {"ep", t.ep},     {"etp", t.etp},
            {"vpp", t.vpp}, {"fsdp", t.fsdp}, {"stage_layers", t.stage_layers}};
  if (t.mesh) json["mesh"] = {{"tp", t.mesh->tp}, {"ep", t.mesh->ep}, {"etp", t.mesh->etp}};
  if (t.mesh && t.mesh->expert_dim) json["mesh"]["expert_dim"] = *t.mesh->expert_dim;
  return json;
}

Mesh read_mesh(const JsonNode& node) {
  node.allow_keys({"tp", "ep", "etp", "expert_dim"});
  const auto size = [&](std::string_view key) { return node[key].small_integer(1, kMaxRanks); };
  Mesh mesh{size("tp"), size("ep"), size("etp")};
  if (const auto dim = node.find("expert_dim")) mesh.expert_dim = dim->small_integer(0, 1);
  return mesh;
}

Topology read_topology(const JsonNode& node) {
  node.allow_keys({"dp", "tp", "pp", "cp", "ep", "etp", "vpp", "fsdp", "stage_layers", "mesh"});
  const auto size = [&](std::string_view key) { return node[key].small_integer(1, kMaxRanks); };
  return {size("dp"),
          size("tp"),
          size("pp"),
          size("cp"),
          size("ep"),
          size("etp"),
          size("vpp"),
          node["fsdp"].boolean(),
          node["stage_layers"].integers(0, kMaxTensors),
          node.has("mesh") ? std::optional(read_mesh(node["mesh"])) : std::nullopt};
}

Json options_to_json(const Plan& plan) {
  const PlanOptions& o = plan.options;
  Json json{{"layout", name_of(o.model.layout)},
            {"layers", o.model.layers},
            {"matrix", o.model.matrix},
            {"elementwise", o.model.elementwise},
            {"optimizer", o.optimizer},
            {"settings", settings_to_json(o.settings)},
            {"strategy", name_of(o.strategy)},
            {"split", name_of(o.split)},
            {"dtype", name_of(o.dtype)},
            {"alpha", o.alpha},
            {"cost", name_of(o.cost)},
            {"bucket_numel", o.bucket_numel},
            {"micro_group_bytes", o.micro_group_bytes},
            {"max_state_bytes", o.max_state_bytes},
            {"keep_order", o.keep_order}};
  if (plan.version == 1) return json;
  if (o.model.mtp) json["mtp"] = true;
  if (!o.model.recipe.empty()) json["recipe"] = o.model.recipe;
  if (o.split.tile > 0) json["tile"] = o.split.tile;
  if (o.gradient_dtype != DType::kFp32) json["gradient_dtype"] = name_of(o.gradient_dtype);
  if (o.collectives != Collectives::kAuto) json["collectives"] = name_of(o.collectives);
  if (o.max_total_bytes > 0) json["max_total_bytes"] = o.max_total_bytes;
  json["share"] = name_of(o.share);
  json["device"] = name_of(o.processor);
  json["hardware"] = hardware_to_json(o.hardware);
  if (o.optimizer == "muon") {  // what follows from the device and the settings, for readers of the plan
    const Runs runs = Runs::shared(plan.settings, o.processor);
    json["precision"] = runs.precision_name();
    json["iteration"] = name_of(runs.iteration);
  }
  return json;
}

PlanOptions read_options(const JsonNode& node, int version) {
  node.allow_keys({"layout",
                   "layers",
                   "matrix",
                   "elementwise",
                   "optimizer",
                   "settings",
                   "strategy",
                   "split",
                   "dtype",
                   "alpha",
                   "cost",
                   "bucket_numel",
                   "micro_group_bytes",
                   "max_state_bytes",
                   "keep_order",
                   "mtp",
                   "share",
                   "device",
                   "hardware",
                   "precision",
                   "iteration",
                   "recipe",
                   "tile",
                   "gradient_dtype",
                   "collectives",
                   "max_total_bytes"});
  PlanOptions options{.model = {node["layout"].choice<Layout>(), node["layers"].small_integer(0, kMaxTensors),
                                node["matrix"].strings(), node["elementwise"].strings()},
                      .optimizer = node["optimizer"].string(),
                      .settings = read_settings(node["settings"]),
                      .strategy = node["strategy"].choice<Strategy>(),
                      .split = within("split", [&] { return parse_split(node["split"].string()); }),
                      .dtype = node["dtype"].choice<DType>(),
                      .alpha = node["alpha"].number(),
                      .cost = node["cost"].choice<PaperCost>(),
                      .bucket_numel = node["bucket_numel"].integer(1, kMaxCost),
                      .micro_group_bytes = node["micro_group_bytes"].integer(1, kMaxCost),
                      .max_state_bytes = node["max_state_bytes"].integer(0, kMaxCost),
                      .keep_order = node["keep_order"].boolean(),
                      .share = Share::kNever};
  if (version == 1) return options;
  options.model.mtp = node.has("mtp") && node["mtp"].boolean();
  if (const auto v = node.find("recipe")) options.model.recipe = v->string();
  if (const auto v = node.find("tile")) options.split.tile = v->integer(1, kMaxElements);
  if (const auto v = node.find("gradient_dtype")) options.gradient_dtype = v->choice<DType>();
  if (const auto v = node.find("collectives")) options.collectives = v->choice<Collectives>();
  if (const auto v = node.find("max_total_bytes")) options.max_total_bytes = v->integer(1, kMaxCost);
  options.share = node["share"].choice<Share>();
  options.processor = node["device"].choice<Processor>();
  options.hardware = read_hardware(node["hardware"], options.processor);
  return options;
}

Json bucket_to_json(const Bucket& bucket, const Manifest& manifest) {
  Json json;
  json["numel"] = bucket.numel;
  for (const Slice& slice : bucket.slices) json["slices"].push_back({slice.replica, slice.begin, slice.end});
  for (const Slot& slot : bucket.slots) {
    Json& row = json["tensors"].emplace_back();
    row["name"] = manifest.tensors[slot.tensor].name;
    row["offset"] = slot.offset;
    for (const Task task : slot.tasks) {
      row["hosts"].push_back(task.gpu);
      row["micro_groups"].push_back(task.micro_group);
    }
    if (std::ranges::none_of(slot.tasks, &Task::shared)) continue;
    for (const Task task : slot.tasks) row["runs"].push_back(task.runs);
  }
  return json;
}

using NameIndex = std::unordered_map<std::string_view, int>;

Slot read_slot(const JsonNode& node, const NameIndex& index) {
  node.allow_keys({"name", "offset", "hosts", "micro_groups", "runs"});
  const auto found = index.find(node["name"].string());
  if (found == index.end()) node.refuse("the manifest has no such tensor");
  Slot slot{found->second, node["offset"].integer(0, 2 * kMaxElements), {}};
  if (!node.has("hosts") && !node.has("micro_groups")) return slot;
  const std::vector<int64_t> hosts = node["hosts"].integers(0, kMaxRanks);
  const std::vector<int64_t> groups = node["micro_groups"].integers(0, kMaxMatrices);
  const std::vector<int64_t> runs =
      node.has("runs") ? node["runs"].integers(0, 99) : std::vector<int64_t>(hosts.size());
  if (hosts.size() != groups.size()) node.refuse("hosts and micro_groups differ in length");
  if (hosts.size() != runs.size()) node.refuse("hosts and runs differ in length");
  for (size_t i = 0; i < hosts.size(); ++i)
    slot.tasks.push_back(
        {static_cast<int>(hosts[i]), static_cast<int>(groups[i]), static_cast<int>(runs[i])});
  return slot;
}

Bucket read_bucket(const JsonNode& node, const NameIndex& index) {
  node.allow_keys({"numel", "slices", "tensors"});
  Bucket bucket{.numel = node["numel"].integer(1, 2 * kMaxElements)};
  for (const JsonNode& slot : node["tensors"].items()) bucket.slots.push_back(read_slot(slot, index));
  if (const auto slices = node.find("slices")) {
    for (const JsonNode& slice : slices->items()) {
      const std::vector<JsonNode> fields = slice.items();
      if (fields.size() != 3) slice.refuse("a slice is [dp_rank, begin, end]");
      bucket.slices.push_back({fields[0].small_integer(0, kMaxRanks), fields[1].integer(0, 2 * kMaxElements),
                               fields[2].integer(0, 2 * kMaxElements)});
    }
  }
  return bucket;
}

Json buffer_to_json(const Buffer& buffer, const Manifest& manifest) {
  Json json{{"stage", buffer.stage}, {"update", name_of(buffer.update)}};
  if (buffer.expert_rank != kDense) json["expert_rank"] = buffer.expert_rank;
  if (buffer.dtype) json["dtype"] = name_of(*buffer.dtype);
  if (buffer.tied) json["tied"] = true;
  if (buffer.even) json["even"] = true;
  for (const Bucket& bucket : buffer.buckets) json["buckets"].push_back(bucket_to_json(bucket, manifest));
  return json;
}

Buffer read_buffer(const JsonNode& node, const NameIndex& index) {
  node.allow_keys({"stage", "update", "expert_rank", "dtype", "tied", "even", "buckets"});
  Buffer buffer{.stage = node["stage"].small_integer(0, kMaxRanks),
                .update = node["update"].choice<Update>()};
  if (const auto rank = node.find("expert_rank")) buffer.expert_rank = rank->small_integer(0, kMaxRanks);
  if (const auto dtype = node.find("dtype")) buffer.dtype = dtype->choice<DType>();
  if (const auto tied = node.find("tied")) buffer.tied = tied->boolean();
  if (const auto even = node.find("even")) buffer.even = even->boolean();
  for (const JsonNode& bucket : node["buckets"].items()) buffer.buckets.push_back(read_bucket(bucket, index));
  return buffer;
}

}  // namespace

int version_of(const Plan& plan) {
  const PlanOptions& o = plan.options;
  const bool is_new = !o.model.recipe.empty() || o.split.tile > 0 || o.split.gdn || o.split.gate ||
                      o.split.shards || o.gradient_dtype != DType::kFp32 ||
                      o.collectives != Collectives::kAuto || o.max_total_bytes > 0 ||
                      version_of(plan.manifest) > 2 || std::ranges::any_of(plan.buffers, &Buffer::even);
  return is_new ? 3 : plan.version;
}

Plan read_plan(const JsonDocument& document) {
  const JsonNode root = document.root();
  if (!root.has("format") || !root["format"].is_string() || root["format"].string() != kPlanFormat) {
    root.refuse("this is not a plan; write one with `canzona plan`");
  }
  const int version = root["version"].small_integer(1, INT32_MAX);
  if (version > kPlanVersion) {
    root.refuse(
        fmt::format("the plan has format version {}, and this release reads up to {}; upgrade Canzona",
                    version, kPlanVersion));
  }
  root.allow_keys(
      {"format", "version", "hash", "topology", "options", "lower_bound", "costs", "manifest", "buffers"});
  Plan plan{.manifest = read_manifest(root["manifest"], document.source()),
            .topology = read_topology(root["topology"]),
            .options = read_options(root["options"], version),
            .costs = read_shape_costs(root["costs"]),
            .hash = root["hash"].string(),
            .version = version};
  const JsonNode bound = root["lower_bound"];
  bound.allow_keys({"flops", "work", "nanoseconds"});
  plan.lower_bound_flops = bound["flops"].integer(0, kMaxCost);
  if (version > 1) plan.lower_bound_work = bound["work"].integer(0, kMaxCost);
  plan.lower_bound_load =
      bound[plan.measured() ? "nanoseconds" : (version > 1 ? "work" : "flops")].integer(0, kMaxCost);
  const NameIndex index = index_by_name(plan.manifest);
  for (const JsonNode& buffer : root["buffers"].items()) plan.buffers.push_back(read_buffer(buffer, index));

  // The rules come first, because they say what is wrong and the hash only that something is.
  within(document.source(), [&] {
    price_work(plan);
    validate(plan);
  });
  if (content_hash(root.raw()) != plan.hash) {
    root.refuse(
        "the contents do not match the hash: the plan was edited or damaged; run `canzona plan` again");
  }
  return plan;
}

Plan load_plan(const std::string& path) { return read_plan(JsonDocument::load(path)); }

std::string write_plan(const Plan& plan) {
  Json json{{"format", kPlanFormat}, {"version", version_of(plan)}, {"buffers", Json::array()}};
  json["topology"] = topology_to_json(plan.topology);
  json["options"] = options_to_json(plan);
  json["costs"] = shape_costs_to_json(plan.costs);
  json["manifest"] = manifest_to_json(plan.manifest);
  json["lower_bound"]["flops"] = plan.lower_bound_flops;
  if (plan.version > 1) json["lower_bound"]["work"] = plan.lower_bound_work;
  if (plan.measured()) json["lower_bound"]["nanoseconds"] = plan.lower_bound_load;
  for (const Buffer& buffer : plan.buffers) json["buffers"].push_back(buffer_to_json(buffer, plan.manifest));
  json["hash"] = content_hash(json);
  return format_json(json);
}

}  // namespace canzona
