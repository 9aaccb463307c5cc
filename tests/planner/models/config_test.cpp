#include "tests/planner/models/helpers.h"

namespace canzona {
namespace {

Manifest config(std::string_view family, std::string_view keys = "", Layout layout = Layout::kMegatron) {
  return parse_model(fmt::format(R"({{"model_type": "{}"{}{}}})", family, keys.empty() ? "" : ", ", keys),
                     "config.json", {.layout = layout});
}

TEST_CASE("Built-in models have their published parameter counts in both layouts") {
  const Layout layout = GENERATE(Layout::kMegatron, Layout::kHf);
  for (const auto& [name, parameters] :
       std::vector<std::pair<std::string, int64_t>>{{"qwen3-0.6b", 596'049'920},
                                                    {"qwen3-1.7b", 1'720'574'976},
                                                    {"qwen3-4b", 4'022'468'096},
                                                    {"qwen3-8b", 8'190'735'360},
                                                    {"qwen3-14b", 14'768'307'200},
                                                    {"Qwen3-32B", 32'762'123'264},
                                                    {"QWEN3-30B-A3B", 30'532'122'624},
                                                    {"qwen3-235b-a22b", 235'093'634'560},
                                                    {"llama3-8b", 8'030'261'248},
                                                    {"llama3-70b", 70'553'706'496},
                                                    {"llama3-405b", 405'853'388'800},
                                                    {"deepseek-v3", 671'026'404'352},
                                                    {"kimi-k2", 1'026'408'209'408}}) {
    const Manifest manifest = load_model(name, {.layout = layout});
    CHECK(manifest.name == lower(name));
    CHECK(manifest.parameters() == parameters);
  }
}

TEST_CASE("Configs give their published parameter counts in both layouts") {
  const Layout layout = GENERATE(Layout::kMegatron, Layout::kHf);
  const auto count = [&](std::string_view family, std::string_view keys = "") {
    return config(family, keys, layout).parameters();
  };
  CHECK(count("llama", R"("vocab_size": 128256, "intermediate_size": 14336, "num_key_value_heads": 8)") ==
        8'030'261'248);
  CHECK(count("qwen2", R"("vocab_size": 152064, "hidden_size": 3584, "intermediate_size": 18944,
      "num_hidden_layers": 28, "num_attention_heads": 28, "num_key_value_heads": 4)") == 7'615'616'512);
  CHECK(count("gemma3_text", R"("vocab_size": 262144, "hidden_size": 1152, "intermediate_size": 6912,
      "num_attention_heads": 4, "num_key_value_heads": 1)") == 999'885'952);
  CHECK(count("mistral") == 7'241'732'096);
  CHECK(count("mixtral") == 46'702'792'704);
  CHECK(count("gemma2") == 2'614'341'888);
  CHECK(count("phi3") == 3'821'079'552);
  CHECK(count("smollm3") == 3'075'098'624);
  CHECK(count("gpt2") == 124'439'808);
}

TEST_CASE("A built-in name and its config give the same tensors") {
  const Manifest typed = config("qwen3", R"("hidden_size": 5120.0, "intermediate_size": "25600",
      "num_hidden_layers": 64, "num_attention_heads": 64, "num_key_value_heads": 8, "rope_scaling": null)");
  CHECK(describe_difference(typed, load_model("qwen3-32b", {})).empty());
}

TEST_CASE("The Megatron layout fuses QKV by group, and gate with up by stride") {
  const Manifest manifest = load_model("qwen3-0.6b", {});
  const Tensor qkv = tensor_named(manifest, "decoder.layers.27.self_attention.linear_qkv.weight");
  CHECK(qkv.shape == Shape{4096, 1024});
  CHECK(qkv.fused == Fused{FusedKind::kQkv, {"q", "k", "v"}, {2048, 1024, 1024}, 8});
  CHECK(qkv.layer == 27);

  const Tensor fc1 = tensor_named(manifest, "decoder.layers.0.mlp.linear_fc1.weight");
  CHECK(fc1.tp_stride == 2);
  CHECK(fc1.fused == Fused{FusedKind::kFc1, {"gate", "up"}, {3072, 3072}});

  for (const Tensor& tensor : manifest.tensors) {
    const bool in_layer = tensor.name.starts_with("decoder.layers.");
    CHECK(tensor.layer.has_value() == in_layer);
    CHECK((tensor.update == Update::kMatrix) == (in_layer && tensor.shape.size() == 2));
    CHECK(tensor.tp_pad == (tensor.shape == Shape{151936, 1024} ? 128 : 0));
  }
  CHECK(manifest.tensors.back().name == "output_layer.weight");
  CHECK(manifest.tensors.back().tied_to == "embedding.word_embeddings.weight");
}

TEST_CASE("Experts are separate tensors in Megatron, and stacks in transformers") {
  const std::string keys = R"("num_hidden_layers": 4, "n_routed_experts": 8)";
  const Manifest megatron = config("deepseek_v3", keys);
  const Tensor one = tensor_named(megatron, "decoder.layers.3.mlp.experts.linear_fc2.weight5");
  CHECK(one.expert == 5);
  CHECK(one.experts == 8);
  CHECK(tensor_named(megatron, "decoder.layers.3.mlp.router.weight").update == Update::kMatrix);
  CHECK(tensor_named(megatron, "decoder.layers.3.mlp.shared_experts.linear_fc1.weight").experts == 0);

  const Tensor all =
      tensor_named(config("deepseek_v3", keys, Layout::kHf), "model.layers.3.mlp.experts.gate_up_proj");
  CHECK(all.stacked);
  CHECK(all.experts == 8);
  CHECK(all.tp_dim == 1);
  CHECK(all.tp_stride == 2);
  CHECK(all.fused == Fused{FusedKind::kFc1, {"gate", "up"}, {2048, 2048}, 1, 1});
}

TEST_CASE("Every family's manifest survives being written and read") {
  const Layout layout = GENERATE(Layout::kMegatron, Layout::kHf);
  for (const char* family : {"qwen2", "mixtral", "deepseek_v2", "gemma2", "phi3", "gpt_oss", "gpt2"}) {
    const Manifest manifest = config(family, R"("num_hidden_layers": 2)", layout);
    CHECK(parse_model(write_manifest(manifest), "manifest.json", {}) == manifest);
  }
}

TEST_CASE("A null key is not an absent one") {
  const auto kv_rows = [](std::string_view keys) {
    return tensor_named(config("mistral", keys, Layout::kHf), "model.layers.0.self_attn.k_proj.weight")
        .shape[0];
  };
  CHECK(kv_rows("") == 8 * 128);
  CHECK(kv_rows(R"("num_key_value_heads": null)") == 32 * 128);
  CHECK_ERROR(config("llama", R"("hidden_size": null)"), "hidden_size is null");
}

TEST_CASE("Notes say what is left out") {
  CHECK(config("llama", R"("architectures": ["LLaMAForCausalLM"])").notes.empty());
  CHECK(has_note(config("gemma3"), "vision tower"));
  CHECK(has_note(config("glm4_moe", R"("num_nextn_predict_layers": 1)"), "Multi-token prediction"));
  CHECK(has_note(config("llama", R"("quantization_config": {"bits": 4})"), "unquantised"));
  CHECK(has_note(config("llama", R"("architectures": ["OwnForCausalLM"])"), "read as LlamaForCausalLM"));
}

TEST_CASE("A class stands in for an absent model_type") {
  CHECK(parse_model(R"({"architectures": ["MistralForCausalLM"]})", "c", {}) == config("mistral"));
}

TEST_CASE("An unknown family or option is refused with a way on") {
  CHECK_ERROR(config("qwen3_next"), "config.json: model_type \"qwen3_next\" is not a known family");
  CHECK_ERROR(config("nemotron_h"), "canzona.torch.manifest(model)");
  CHECK_ERROR(config("qwen3_next", R"("architectures": ["Qwen3ForCausalLM"])"), "not a known family");
  CHECK_ERROR(config("llama", R"("architectures": ["LlamaForSequenceClassification"])"), "not a causal");
  CHECK_ERROR(config("gpt2", R"("add_cross_attention": true)"), "add_cross_attention: ");
  CHECK_ERROR(config("deepseek_v2", R"("moe_layer_freq": 2)"), "moe_layer_freq: only 1");
  CHECK_ERROR(config("deepseek_v3", R"("attention_bias": true)"), "--layout hf");
}

TEST_CASE("A bad value is refused by its key") {
  CHECK_ERROR(config("llama", R"("hidden_size": 0)"), "config.json: hidden_size: expected a whole number");
  CHECK_ERROR(config("llama", R"("vocab_size": -1)"), "vocab_size: ");
  CHECK_ERROR(config("llama", R"("head_dim": 64.5)"), "head_dim: ");
  CHECK_ERROR(config("llama", R"("num_hidden_layers": 1e9)"), "num_hidden_layers: ");
  CHECK_ERROR(config("llama", R"("mlp_bias": "yes")"), "mlp_bias: expected true or false");
  CHECK_ERROR(config("llama", R"("hidden_size": 16)"), "num_attention_heads is 32, more than hidden_size");
  CHECK_ERROR(config("llama", R"("num_key_value_heads": 5)"), "num_key_value_heads is 5, which");
  CHECK_ERROR(config("qwen3", R"("num_attention_heads": 16)"), "num_key_value_heads is 32 by default");
  CHECK_ERROR(config("gpt2", R"("n_head": 7)"), "n_head is 7");
  CHECK_ERROR(config("gemma3", R"("text_config": {"head_dim": 0})"), "text_config.head_dim: ");
  CHECK_ERROR(config("mixtral", R"("num_local_experts": 8, "num_experts": 4)"), "keep one");
}

TEST_CASE("A model past the limits is refused by its keys") {
  CHECK_ERROR(config("qwen3_moe", R"("num_experts": 1000000, "num_hidden_layers": 50000)"), "num_experts");
  CHECK_ERROR(config("llama", R"("vocab_size": 2e8, "hidden_size": 2e8)"), "vocab_size x hidden_size");
  CHECK_ERROR(config("llama", R"("num_attention_heads": 2e8, "head_dim": 2e8)"), "num_attention_heads x");
  CHECK_ERROR(config("llama", R"("intermediate_size": 2e8, "hidden_size": 1e6)"), "intermediate_size x");
  CHECK_ERROR(config("deepseek_v3", R"("moe_intermediate_size": 2e8)"), "moe_intermediate_size x");
}

}  // namespace
}  // namespace canzona
