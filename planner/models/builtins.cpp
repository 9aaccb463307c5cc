#include "planner/models/builtins.h"

#include <fmt/format.h>

namespace canzona {
namespace {

struct Builtin {
  std::string_view name, model_type;
  int vocab, hidden, ffn, layers, heads;
  std::string_view other_keys;
};

constexpr std::string_view kQwenTied = R"("num_key_value_heads": 8, "tie_word_embeddings": true)";
constexpr std::string_view kQwenUntied = R"("num_key_value_heads": 8)";

constexpr Builtin kBuiltins[]{
    {"qwen3-0.6b", "qwen3", 151936, 1024, 3072, 28, 16, kQwenTied},
    {"qwen3-1.7b", "qwen3", 151936, 2048, 6144, 28, 16, kQwenTied},
    {"qwen3-4b", "qwen3", 151936, 2560, 9728, 36, 32, kQwenTied},
    {"qwen3-8b", "qwen3", 151936, 4096, 12288, 36, 32, kQwenUntied},
    {"qwen3-14b", "qwen3", 151936, 5120, 17408, 40, 40, kQwenUntied},
    {"qwen3-32b", "qwen3", 151936, 5120, 25600, 64, 64, kQwenUntied},
    {"qwen3-30b-a3b", "qwen3_moe", 151936, 2048, 6144, 48, 32,
     R"("num_key_value_heads": 4, "head_dim": 128, "num_experts": 128, "moe_intermediate_size": 768)"},
    {"kimi-k2", "kimi_k2", 163840, 7168, 18432, 61, 64,
     R"("n_routed_experts": 384, "moe_intermediate_size": 2048, "first_k_dense_replace": 1)"},
};

}  // namespace

std::vector<std::string_view> builtin_names() {
  std::vector<std::string_view> names;
  for (const Builtin& builtin : kBuiltins) names.push_back(builtin.name);
  return names;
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
