#include "planner/models/config.h"

#include <algorithm>

#include "planner/models/families.h"

namespace canzona {
namespace {

constexpr int64_t kMaxWidth = uint64_t{1} << 28U;  // a sum of a few products of two stays inside 64 bits
constexpr int kMaxDenseTensorsPerLayer = 20;
constexpr int kMaxLayers = kMaxTensors / kMaxDenseTensorsPerLayer;

constexpr std::string_view kOtherWays =
    "Give the model's .safetensors file, index or folder instead, or a manifest, which "
    "canzona.torch.manifest(model) makes from any PyTorch model";

/// The spellings of one key. Errors about a default use the first.
using Key = std::initializer_list<std::string_view>;

/// Reads a key into `value`, which holds the default. `if_null` is what null means, if it is allowed.
template <class Number>
void read_number(const JsonNode& config, Key key, Number& value, int64_t min, int64_t max,
                 std::optional<Number> if_null = std::nullopt) {
  std::string_view seen;
  for (const std::string_view spelling : key) {
    if (!config.has(spelling)) continue;
    const auto node = config.find(spelling);
    if (!node && !if_null) config.refuse(fmt::format("{} is null; give a whole number", spelling));
    const auto given = node ? static_cast<Number>(node->integer(min, max)) : *if_null;
    if (!seen.empty() && given != value) {
      config.refuse(fmt::format("{} is {}, but {} is {}; they mean the same, so keep one", seen, value,
                                spelling, given));
    }
    value = given;
    seen = spelling;
  }
}

void read_width(const JsonNode& config, Key key, int64_t& value) {
  read_number(config, key, value, 1, kMaxWidth);
}

/// Null gives 0, which is not the same as leaving the key out.
void read_optional_width(const JsonNode& config, Key key, int64_t& value) {
  read_number(config, key, value, 1, kMaxWidth, std::optional<int64_t>(0));
}

/// Null is false, as it is to Python.
void read_switch(const JsonNode& config, const Switch& option, Architecture& model) {
  if (!config.has(option.key)) return;
  const auto node = config.find(option.key);
  model.traits = node && node->boolean() ? model.traits | option.traits : model.traits & ~option.traits;
}

void read_gpt2_sizes(const JsonNode& config, Architecture& model) {
  if (const auto cross = config.find("add_cross_attention"); cross && cross->boolean()) {
    cross->refuse(fmt::format("cross-attention is not supported in a config. {}", kOtherWays));
  }
  read_width(config, {"n_embd", "hidden_size"}, model.hidden);
  read_width(config, {"n_head", "num_attention_heads"}, model.heads);
  read_width(config, {"n_positions", "max_position_embeddings"}, model.positions);
  read_number(config, {"n_layer", "num_hidden_layers"}, model.layers, 1, kMaxLayers);
  read_optional_width(config, {"n_inner"}, model.ffn);
  if (model.ffn == 0) model.ffn = 4 * model.hidden;
  if (model.hidden % model.heads != 0) {
    config.refuse(fmt::format("n_head is {}, which does not divide n_embd, {}", model.heads, model.hidden));
  }
  model.kv_heads = model.heads;
  model.head_dim = model.hidden / model.heads;
}

void read_grouped_attention(const JsonNode& config, Architecture& model) {
  read_optional_width(config, {"num_key_value_heads"}, model.kv_heads);
  read_optional_width(config, {"head_dim"}, model.head_dim);
  if (model.kv_heads == 0) model.kv_heads = model.heads;
  if (model.head_dim == 0) model.head_dim = model.hidden / model.heads;
  if (model.head_dim == 0) {
    config.refuse(
        fmt::format("num_attention_heads is {}, more than hidden_size, {}; lower it or set head_dim",
                    model.heads, model.hidden));
  }
  if (model.heads % model.kv_heads != 0) {
    config.refuse(fmt::format("num_key_value_heads is {}{}, which does not divide num_attention_heads, {}",
                              model.kv_heads, config.has("num_key_value_heads") ? "" : " by default",
                              model.heads));
  }
}

void read_latent_attention(const JsonNode& config, LatentAttention& latent) {
  read_optional_width(config, {"q_lora_rank"}, latent.q_rank);
  read_width(config, {"kv_lora_rank"}, latent.kv_rank);
  read_width(config, {"v_head_dim"}, latent.v_dim);
  read_width(config, {"qk_nope_head_dim"}, latent.nope_dim);
  read_number(config, {"qk_rope_head_dim"}, latent.rope_dim, 0, kMaxWidth);
}

void read_sizes(const JsonNode& config, Architecture& model) {
  read_width(config, {"hidden_size"}, model.hidden);
  read_width(config, {"intermediate_size"}, model.ffn);
  read_width(config, {"num_attention_heads"}, model.heads);
  read_number(config, {"num_hidden_layers"}, model.layers, 1, kMaxLayers);
  if (model.is_latent()) {
    read_latent_attention(config, model.latent);
  } else {
    read_grouped_attention(config, model);
  }
}

void read_experts(const JsonNode& config, ExpertKeys keys, Architecture& model) {
  Experts& experts = model.experts;
  switch (keys) {
    case ExpertKeys::kNone:
      break;
    case ExpertKeys::kMixtral:
      read_number(config, {"num_local_experts", "num_experts"}, experts.routed, 1, kMaxTensors);
      experts.ffn = model.ffn;
      break;
    case ExpertKeys::kQwen:
      read_number(config, {"num_experts", "num_local_experts"}, experts.routed, 0, kMaxTensors);
      read_width(config, {"moe_intermediate_size"}, experts.ffn);
      read_number(config, {"decoder_sparse_step"}, experts.period, 1, kMaxLayers);
      if (const auto dense = config.find("mlp_only_layers")) {
        for (const JsonNode& layer : dense->items()) {
          model.dense_layers.insert(layer.small_integer(0, kMaxLayers));
        }
      }
      break;
    case ExpertKeys::kDeepSeek:
      read_number(config, {"n_routed_experts", "num_local_experts", "num_experts"}, experts.routed, 1,
                  kMaxTensors, std::optional(0));
      read_width(config, {"moe_intermediate_size"}, experts.ffn);
      read_number(config, {"n_shared_experts"}, experts.shared, 0, kMaxTensors, std::optional(0));
      read_number(config, {"first_k_dense_replace"}, experts.first_layer, 0, kMaxLayers);
      if (const auto every = config.find("moe_layer_freq");
          every && (every->is_array() || every->integer(1, kMaxLayers) != 1)) {
        every->refuse(fmt::format(
            "only 1 is supported, since transformers ignores this key and DeepSeek's code obeys it. {}",
            kOtherWays));
      }
      break;
  }
}

void read_linear_layers(const JsonNode& config, Architecture& model) {
  for (const auto& [key, size] : kDeltaNetKeys)
    read_number(config, {key}, model.delta_net.*size, 1, kMaxTensors);
  read_width(config, {"linear_conv_kernel_dim"}, model.delta_net.kernel);
  if (model.experts.routed > 0)
    read_width(config, {"shared_expert_intermediate_size"}, model.experts.gated_shared_ffn);
  int interval = 4;
  read_number(config, {"full_attention_interval"}, interval, 1, kMaxLayers);
  const auto listed = config.find("layer_types");
  const std::vector<std::string> types = listed ? listed->strings() : std::vector<std::string>();
  if (listed && count_of(types) != model.layers)
    listed->refuse(fmt::format("it has {} entries, but num_hidden_layers is {}", types.size(), model.layers));
  for (int layer = 0; layer < model.layers; ++layer) {
    if (listed && types[layer] != "linear_attention" && types[layer] != "full_attention")
      listed->refuse(
          fmt::format("\"{}\" is not linear_attention or full_attention", printable(types[layer])));
    if (listed ? types[layer] == "linear_attention" : (layer + 1) % interval != 0)
      model.linear_layers.insert(layer);
  }
}

/// Names the keys behind a model that is too large, before any tensor is made.
void check_size(const JsonNode& config, const Architecture& m) {
  int sparse = 0;
  for (int layer = 0; layer < m.layers; ++layer) sparse += m.has_experts(layer) ? 1 : 0;
  const int64_t experts = int64_t{sparse} * m.experts.routed;
  if (experts * (m.has(kGptOss) ? 4 : 2) + m.layers * kMaxDenseTensorsPerLayer > kMaxTensors) {
    config.refuse(
        fmt::format("{} experts (num_experts, num_local_experts or n_routed_experts) in each of {} layers "
                    "(num_hidden_layers) pass the limit of {} tensors",
                    m.experts.routed, sparse, kMaxTensors));
  }
  const auto check = [&](std::string_view keys, std::initializer_list<int64_t> factors) {
    double product = 1;
    for (const int64_t factor : factors) product *= static_cast<double>(factor);
    if (product <= static_cast<double>(kMaxElements)) return;
    config.refuse(fmt::format("{} is {:.3g}, which overflows the limit of 2^50 elements", keys, product));
  };
  check("vocab_size x hidden_size", {m.vocab, m.hidden});
  check("num_hidden_layers x num_attention_heads x the head size x hidden_size",
        {m.layers, std::max(m.q_size(), m.context_size()), m.hidden});
  check("num_hidden_layers x intermediate_size x hidden_size", {m.layers - sparse, m.ffn, m.hidden});
  check("the number of experts x moe_intermediate_size x hidden_size",
        {experts + int64_t{sparse} * m.experts.shared, m.experts.ffn, m.hidden});
}

Architecture read_architecture(const JsonNode& config, const Family& family) {
  const JsonNode text =
      family.wrapper == Wrapper::kNone ? config : config.find("text_config").value_or(config);
  Architecture model{family.defaults};
  read_width(text, {"vocab_size"}, model.vocab);
  if (model.has(kGpt2)) {
    read_gpt2_sizes(text, model);
  } else {
    read_sizes(text, model);
  }
  read_experts(text, family.expert_keys, model);
  if (model.delta_net.key_heads > 0) read_linear_layers(text, model);
  for (const Switch& option : family.switches) {
    if (option.traits != 0) read_switch(text, option, model);
  }
  constexpr Switch kTie{"tie_word_embeddings", kTiedHead};
  read_switch(config, kTie, model);
  if (family.wrapper == Wrapper::kVisionInnerTie && !model.has(kTiedHead)) read_switch(text, kTie, model);
  check_size(text, model);
  return model;
}

std::string class_of(const JsonNode& config) {
  const auto names = config.find("architectures");
  if (!names) return "";
  if (names->is_string()) return names->string();
  return names->items().empty() ? "" : names->items().front().string();
}

/// By model_type, as transformers chooses; by class only if that key is absent.
const Family* find_family(const JsonNode& config, std::span<const Family> table = families()) {
  const auto type = config.find("model_type");
  const auto found = type ? std::ranges::find(table, lower(type->string()), &Family::model_type)
                          : std::ranges::find(table, class_of(config), &Family::class_name);
  return found == table.end() ? nullptr : &*found;
}

Manifest read_family(const JsonNode& config, const Family& family, Layout layout, bool is_wrapped) {
  const Architecture model = read_architecture(config, family);
  Manifest manifest{.name = std::string(family.model_type)};
  if (is_wrapped || family.wrapper != Wrapper::kNone)
    manifest.notes.emplace_back("The vision tower is left out: this is the text model alone.");
  add_config_notes(config, manifest);
  if (const std::string name = class_of(config); !name.empty() && lower(name) != lower(family.class_name)) {
    manifest.notes.push_back(fmt::format("{} is read as {}: whatever it adds or changes is left out.",
                                         printable(name), family.class_name));
  }
  try {
    manifest.tensors = layout == Layout::kMegatron ? megatron_tensors(model) : hf_tensors(model);
  } catch (const Error& error) {
    config.refuse(error.what());
  }
  return manifest;
}

}  // namespace

std::string why_unknown(const JsonNode& config) {
  const std::string name = class_of(config);
  if (find_family(config) == nullptr) {
    const auto type = config.find("model_type");
    if (!type && name.empty()) return "there is no model_type";
    return type ? fmt::format("model_type \"{}\" is not a known family", printable(type->string()))
                : fmt::format("there is no model_type, and \"{}\" is not a known class", printable(name));
  }
  constexpr Names<3> kLanguageModels{"ForCausalLM", "LMHeadModel", "ForConditionalGeneration"};
  const auto is_language_model = [&](std::string_view end) { return lower(name).ends_with(lower(end)); };
  if (name.empty() || std::ranges::any_of(kLanguageModels, is_language_model)) return "";
  return fmt::format("architectures names \"{}\", which is not a causal language model", printable(name));
}

std::optional<JsonNode> known_text_model(const JsonNode& config) {
  for (const std::string_view key : {"text_config", "llm_config", "language_config"}) {
    const auto inner = config.find(key);
    if (inner && inner->is_object() && find_family(config) == nullptr && why_unknown(*inner).empty())
      return inner;
  }
  return std::nullopt;
}

void add_config_notes(const JsonNode& config, Manifest& manifest) {
  const auto inner = config.find("text_config");
  const JsonNode text = inner && inner->is_object() ? *inner : config;
  read_number(text, {"num_nextn_predict_layers", "num_mtp_layers", "mtp_num_hidden_layers"},
              manifest.prediction_layers, 0, kMaxLayers, std::optional(0));
  if (std::ranges::any_of(manifest.tensors, is_in_prediction, &Tensor::name)) manifest.prediction_layers = 0;
  std::vector<std::string>& notes = manifest.notes;
  if (manifest.prediction_layers > 0) {
    notes.push_back(fmt::format("Multi-token prediction layers ({}) are left out; --mtp includes them.",
                                manifest.prediction_layers));
  }
  if (config.find("quantization_config") || text.find("quantization_config"))
    notes.emplace_back("quantization_config is ignored: the tensors have their unquantised shapes.");
  if (config.find("auto_map")) {
    notes.emplace_back(
        "auto_map names code of the model's own, which is not run: whatever it adds or changes is left out. "
        "Its safetensors show the true tensors.");
  }
}

Manifest read_config(const JsonNode& outer, Layout layout, const std::string& other_way) {
  const std::optional<JsonNode> inner = known_text_model(outer);
  const JsonNode config = inner.value_or(outer);
  const Family* const family = find_family(config);
  if (const std::string why = why_unknown(config); family == nullptr || !why.empty()) {
    std::string known;
    for (const Family& each : families()) known.append(known.empty() ? "" : ", ").append(each.model_type);
    config.refuse(fmt::format("{}. {}. {}. Known families: {}", why, other_way, kOtherWays, known));
  }
  return read_family(config, *family, layout, inner.has_value());
}

bool is_delta_net_family(const JsonNode& config) {
  return find_family(config, delta_net_families()) != nullptr;
}

Manifest read_delta_net_config(const JsonNode& config) {
  return read_family(config, *find_family(config, delta_net_families()), Layout::kMegatron, false);
}

}  // namespace canzona
