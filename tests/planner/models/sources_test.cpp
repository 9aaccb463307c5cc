#include <fmt/ranges.h>

#include "planner/models/name_sharding.h"
#include "tests/planner/models/helpers.h"

namespace canzona {
namespace {

using Strings = std::vector<std::string>;

struct Entry {
  std::string name;
  Shape shape;
  std::string dtype = "BF16";
};

std::string little_endian(uint64_t value) {
  std::string bytes;
  for (unsigned i = 0; i < 8; ++i) bytes += static_cast<char>(value >> (8 * i));
  return bytes;
}

/// A safetensors file with two bytes of data for each tensor.
std::string safetensors(const std::vector<Entry>& entries) {
  std::string header = R"({"__metadata__": {"format": "pt"})";
  for (size_t i = 0; i < entries.size(); ++i) {
    header +=
        fmt::format(R"(, "{}": {{"dtype": "{}", "shape": [{}], "data_offsets": [{}, {}]}})", entries[i].name,
                    entries[i].dtype, fmt::join(entries[i].shape, ","), 2 * i, 2 * i + 2);
  }
  header += "}  ";
  return little_endian(header.size()) + header + std::string(2 * entries.size(), '\0');
}

Manifest load_file(const std::string& name, std::string_view contents) {
  return load_model(Folder().write(name, contents), {});
}

Manifest checkpoint(const std::vector<Entry>& entries) {
  return load_file("m.safetensors", safetensors(entries));
}

TEST_CASE("A checkpoint comes out in forward order") {
  const Strings order{"visual.blocks.2.fc.weight",
                      "visual.blocks.10.fc.weight",
                      "model.embed_tokens.weight",
                      "model.layers.2.self_attn.q_proj.weight",
                      "model.layers.2.mlp.up_proj.weight",
                      "model.layers.10.self_attn.o_proj.weight",
                      "model.norm.weight",
                      "lm_head.weight"};
  std::vector<Entry> entries;
  for (const std::string& name : order) entries.insert(entries.begin(), {name, {8, 8}});
  const Manifest manifest = checkpoint(entries);
  CHECK(names_in(manifest) == order);
  CHECK(!manifest.tensors[1].layer);
  CHECK(manifest.tensors[5].layer == 10);
}

TEST_CASE("An encoder comes before the decoder whose layers count") {
  const Manifest manifest = checkpoint({{"decoder.block.0.w", {16}},
                                        {"decoder.norm", {4}},
                                        {"encoder.block.0.w", {8}},
                                        {"encoder.norm", {4}}});
  CHECK(names_in(manifest) ==
        Strings{"encoder.block.0.w", "encoder.norm", "decoder.block.0.w", "decoder.norm"});
  CHECK(has_note(manifest, "only \"decoder.block.N\" counts as layers"));
  CHECK(checkpoint({{"encoder.block.0.w", {8}}, {"encoder.a_norm", {4}}}).tensors.back().name ==
        "encoder.a_norm");
}

TEST_CASE("Usual names give the TP dimension, and the rest are replicated with a note") {
  Manifest manifest = checkpoint({{"l.0.wq.weight", {8, 4}},
                                  {"l.0.wq.bias", {8}},
                                  {"l.0.wo.weight", {4, 8}},
                                  {"l.0.wo.bias", {4}},
                                  {"l.0.qkv_proj.weight", {12, 4}},
                                  {"l.0.mixer.weight", {8, 8}}});
  CHECK(tensor_named(manifest, "l.0.wq.weight").tp_dim == 0);
  CHECK(tensor_named(manifest, "l.0.wq.bias").tp_dim == 0);
  CHECK(tensor_named(manifest, "l.0.wo.weight").tp_dim == 1);
  CHECK(!tensor_named(manifest, "l.0.wo.bias").tp_dim);
  CHECK(!tensor_named(manifest, "l.0.mixer.weight").tp_dim);
  manifest.notes = notes_on(manifest, {.tp = 2}, {});
  CHECK(has_note(manifest, "1 (\"l.0.mixer.weight\")"));
  CHECK(has_note(manifest, "Fused QKV"));
  CHECK(has_note(manifest, "No output head"));
}

TEST_CASE("Experts are recognised one by one and in stacks") {
  const Manifest manifest = checkpoint({{"l.0.moe.experts.0.w1.weight", {8, 4}},
                                        {"l.0.moe.experts.1.w1.weight", {8, 4}},
                                        {"l.0.moe.shared_experts.w1.weight", {8, 4}},
                                        {"l.1.mlp.experts.linear_fc2.weight0", {4, 8}},
                                        {"l.2.mlp.experts.down_proj", {3, 4, 8}}});
  const Tensor second = tensor_named(manifest, "l.0.moe.experts.1.w1.weight");
  CHECK(second.expert == 1);
  CHECK(second.experts == 2);
  CHECK(tensor_named(manifest, "l.0.moe.shared_experts.w1.weight").experts == 0);
  CHECK(tensor_named(manifest, "l.1.mlp.experts.linear_fc2.weight0").expert == 0);
  const Tensor stack = tensor_named(manifest, "l.2.mlp.experts.down_proj");
  CHECK(stack.experts == 3);
  CHECK(stack.tp_dim == 2);
  CHECK_ERROR(checkpoint({{"l.0.experts.7.w1.weight", {8, 4}}}), "numbered up to 7, but only 1");
}

TEST_CASE("Buffers and FP8 scales are left out with a note, and packed weights are refused") {
  const Manifest manifest = checkpoint({{"fc.weight", {8, 8}, "F8_E4M3"},
                                        {"fc.weight_scale_inv", {1, 1}, "F32"},
                                        {"position_ids", {1, 8}, "I64"},
                                        {"rotary.inv_freq", {4}, "F32"},
                                        {"h.0.attn.bias", {1, 1, 8, 8}, "F32"},
                                        {"unused", {0, 8}}});
  CHECK(names_in(manifest) == Strings{"fc.weight"});
  CHECK(has_note(manifest, "tensors left out: 4"));
  CHECK(has_note(manifest, "FP8 weights left out: 1"));
  CHECK_ERROR(checkpoint({{"fc.qweight", {1, 8}, "I32"}}), "\"fc.qweight\" is I32: quantised");
  CHECK_ERROR(checkpoint({{"experts.down_proj_blocks", {2, 8, 1, 16}, "U8"}}), "quantised");
  CHECK_ERROR(checkpoint({{"step", {}, "I64"}}), "no floating-point parameters");
  CHECK_ERROR(checkpoint({{"w", {kMaxElements, kMaxElements}}}), "overflows");
}

TEST_CASE("A damaged safetensors file is named as such") {
  const std::string whole = safetensors({{"w", {1}}});
  const auto first = [&](size_t bytes) { return load_file("m.safetensors", whole.substr(0, bytes)); };
  CHECK(first(whole.size() - 2) == load_file("no-extension", whole));
  CHECK_ERROR(first(whole.size() - 1), "truncated: the header describes");
  CHECK_ERROR(first(20), "truncated: the header needs");
  CHECK_ERROR(first(0), "truncated");
  CHECK_ERROR(load_file("m.safetensors", little_endian(1U << 31U) + "{}"), "more than the format's limit");
  CHECK_ERROR(load_file("m.safetensors", "<html>Not found</html>"), "not a safetensors file");
  for (const char* name : {"m.safetensors", "config.json"}) {
    CHECK_ERROR(load_file(name, "version https://git-lfs.github.com/spec/v1\nsize 9\n"), "Git LFS pointer");
  }
}

TEST_CASE("Shards give the same manifest as one file") {
  const Entry a{"l.0.fc.weight", {8, 4}};
  const Entry b{"l.1.fc.weight", {4, 8}};
  const Folder folder;
  const std::string shard = folder.write("m-00001-of-00002.safetensors", safetensors({b}));
  CHECK_ERROR(load_model(folder.path(), {}), "only 1 of the checkpoint's 2 shards");
  folder.write("m-00002-of-00002.safetensors", safetensors({a}));
  CHECK_ERROR(load_model(shard, {}), "only 1 of the checkpoint's 2 shards");
  CHECK(load_model(folder.path(), {}) == checkpoint({a, b}));

  folder.write("adapter.safetensors", safetensors({a}));
  CHECK_ERROR(load_model(folder.path(), {}), "name the one to read");
  const std::string index = folder.write("model.safetensors.index.json", R"({"weight_map": {
      "l.1.fc.weight": "m-00001-of-00002.safetensors", "l.0.fc.weight": "m-00002-of-00002.safetensors"}})");
  CHECK(load_model(index, {}) == checkpoint({a, b}));
  CHECK(load_model(folder.path(), {}) == checkpoint({a, b}));
  CHECK(names_in(load_model(index, {.layers = 1})) == Strings{a.name});
}

TEST_CASE("An index must match shards that lie in its folder") {
  const Folder folder;
  const std::string shard = folder.write("a.safetensors", safetensors({{"w", {4}}}));
  const auto load = [&](std::string_view name, std::string_view file) {
    const std::string text = fmt::format(R"({{"weight_map": {{"{}": "{}"}}}})", name, file);
    return load_model(folder.write("index.json", text), {});
  };
  CHECK(load("w", "a.safetensors").parameters() == 4);
  CHECK_ERROR(load("w", shard), "inside the index's folder");
  CHECK_ERROR(load("w", "sub/../../a.safetensors"), "inside the index's folder");
  CHECK_ERROR(load("w", "b.safetensors"), "b.safetensors is missing");
  CHECK_ERROR(load("v", "a.safetensors"), "\"v\" is not in a.safetensors");
  CHECK_ERROR(parse_model(R"({"weight_map": {}})", "text", {}), "give its path");
}

TEST_CASE("A folder is read by its manifest, else its config, else its safetensors") {
  const Folder folder;
  CHECK_ERROR(load_model(folder.path(), {}), "the folder has no config.json");
  folder.write("config.json", R"({"model_type": "mamba"})");
  CHECK_ERROR(load_model(folder.path(), {}), "\"mamba\" is not a known family");
  folder.write("model.safetensors", safetensors({{"w", {4}}}));
  CHECK(has_note(load_model(folder.path(), {}),
                 "safetensors headers, since in config.json model_type \"mamba\""));
  folder.write("config.json", R"({"model_type": "gpt2"})");
  folder.write("manifest.json", R"({"made_by": "another tool"})");
  CHECK(load_model(folder.path(), {}) == parse_model(R"({"model_type": "gpt2"})", "elsewhere", {}));
  folder.write("manifest.json", R"({"tensors": [{"name": "own", "shape": [2]}]})");
  CHECK(names_in(load_model(folder.path(), {})) == Strings{"own"});
}

TEST_CASE("What is not a model gets a message that says what it is") {
  CHECK_ERROR(load_model("qwen3_32b", {}), "did you mean \"qwen3-32b\"?");
  CHECK_ERROR(load_model("Qwen/Qwen3-8B", {}), "did you mean \"qwen3-8b\"?");
  CHECK_ERROR(load_model("nowhere/config.json", {}), "nowhere/config.json: no such file");
  CHECK_ERROR(load_file("pytorch_model.bin", "PK"), ".bin files are not read");
  CHECK_ERROR(load_file("p.json", R"({"format": "canzona-plan", "manifest": {}})"), "this is a plan");
  CHECK_ERROR(load_file("m.json", R"({"tensor": []})"), "did you mean \"tensors\"?");
  CHECK_ERROR(load_file("m.json", R"({"hidden_size": 8})"), "not a model");
  CHECK_ERROR(load_file("m.json", "[]"), "not a model");
}

}  // namespace
}  // namespace canzona
