#include "planner/models/builtins.h"

#include <fmt/format.h>

#include "schemas/support/text.h"

namespace canzona {
namespace {

struct Builtin {
  std::string_view name, model_type;
  int vocab, hidden, ffn, layers, heads;
  std::string_view other_keys;
};

constexpr std::string_view kTied = R"("num_key_value_heads": 8, "tie_word_embeddings": true)";
constexpr std::string_view kUntied = R"("num_key_value_heads": 8)";

constexpr Builtin kBuiltins[]{
    {"qwen3-0.6b", "qwen3", 151936, 1024, 3072, 28, 16, kTied},
    {"qwen3-1.7b", "qwen3", 151936, 2048, 6144, 28, 16, kTied},
    {"qwen3-4b", "qwen3", 151936, 2560, 9728, 36, 32, kTied},
    {"qwen3-8b", "qwen3", 151936, 4096, 12288, 36, 32, kUntied},
    {"qwen3-14b", "qwen3", 151936, 5120, 17408, 40, 40, kUntied},
    {"qwen3-32b", "qwen3", 151936, 5120, 25600, 64, 64, kUntied},
    {"qwen3-30b-a3b", "qwen3_moe", 151936, 2048, 6144, 48, 32,
     R"("num_key_value_heads": 4, "head_dim": 128, "num_experts": 128, "moe_intermediate_size": 768)"},
    {"qwen3-235b-a22b", "qwen3_moe", 151936, 4096, 12288, 94, 64,
     R"("num_key_value_heads": 4, "head_dim": 128, "num_experts": 128, "moe_intermediate_size": 1536)"},
    {"llama3-8b", "llama", 128256, 4096, 14336, 32, 32, kUntied},
    {"llama3-70b", "llama", 128256, 8192, 28672, 80, 64, kUntied},
    {"llama3-405b", "llama", 128256, 16384, 53248, 126, 128, kUntied},
    {"deepseek-v3", "deepseek_v3", 129280, 7168, 18432, 61, 128,
     R"("n_routed_experts": 256, "moe_intermediate_size": 2048, "num_nextn_predict_layers": 1)"},
    {"kimi-k2", "kimi_k2", 163840, 7168, 18432, 61, 64,
     R"("n_routed_experts": 384, "moe_intermediate_size": 2048, "first_k_dense_replace": 1)"},
};

}  // namespace

std::vector<std::string_view> builtin_names() {
  std::vector<std::string_view> names;
  for (const Builtin& builtin : kBuiltins) names.push_back(builtin.name);
  return names;
}

std::string builtin_spelling(std::string_view given) {
  std::string name = lower(given);
  for (const std::string_view llama : {"llama-3-", "llama-3.1-", "llama3.1-"}) {
    if (name.starts_with(llama)) name.replace(0, llama.size(), "llama3-");
  }
  return name == "qwen3-235b" ? name + "-a22b" : name;
}

std::optional<std::string> builtin_config(std::string_view name) {
  for (const Builtin& b : kBuiltins) {
    if (b.name != name) continue;
    return fmt::format(R"({{"model_type": "{}", "vocab_size": {}, "hidden_size": {}, "intermediate_size": {},
                           "num_hidden_layers": {}, "num_attention_heads": {}, {}}})",
                       b.model_type, b.vocab, b.hidden, b.ffn, b.layers, b.heads, b.other_keys);
  }
  return std::nullopt;
}

}  // namespace canzona
