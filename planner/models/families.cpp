#include "planner/models/families.h"

namespace canzona {

std::span<const Family> families() {
  constexpr Switch kAttentionBias{"attention_bias", kQkvBias | kProjBias};
  constexpr Switch kQkvBiasOnly{"attention_bias", kQkvBias};
  constexpr Switch kMlpBiases{"mlp_bias", kMlpBias};
  constexpr Switch kUseQkNorm{"use_qk_norm", kQkNorm};
  constexpr LatentAttention kLatent{1536, 512, 128, 64, 128};
  constexpr unsigned kGemma = kTiedHead | kPostNorms;
  constexpr unsigned kAllBiases = kQkvBias | kProjBias | kMlpBias;
  using enum ExpertKeys;

  // clang-format off
  static constexpr Family kTable[]{
      // {vocab, hidden, ffn, layers, heads, kv_heads, head_dim, traits, {routed, ffn, shared, first_layer}}
      {"llama", "LlamaForCausalLM",
       {32000, 4096, 11008, 32, 32, 0, 0}, {kAttentionBias, kMlpBiases}},
      {"mistral", "MistralForCausalLM",
       {32000, 4096, 14336, 32, 32, 8, 0}},
      {"mixtral", "MixtralForCausalLM",
       {32000, 4096, 14336, 32, 32, 8, 0, kRouterFirst, {8}}, {}, kMixtral},
      {"qwen2", "Qwen2ForCausalLM",
       {151936, 4096, 22016, 32, 32, 32, 0, kQkvBias}},
      {"qwen3", "Qwen3ForCausalLM",
       {151936, 4096, 22016, 32, 32, 32, 128, kQkNorm}, {kAttentionBias}},
      {"qwen3_moe", "Qwen3MoeForCausalLM",
       {151936, 2048, 6144, 24, 32, 4, 0, kQkNorm, {128, 768}}, {kAttentionBias}, kQwen},
      {"deepseek_v2", "DeepseekV2ForCausalLM",
       {102400, 4096, 11008, 32, 32, 0, 0, 0, {64, 1407, 2, 0}, kLatent}, {kAttentionBias, kMlpBiases},
       kDeepSeek},
      {"deepseek_v3", "DeepseekV3ForCausalLM",
       {129280, 7168, 18432, 61, 128, 0, 0, 0, {256, 2048, 1, 3}, kLatent}, {kAttentionBias}, kDeepSeek},
      {"kimi_k2", "DeepseekV3ForCausalLM",
       {129280, 7168, 18432, 61, 128, 0, 0, 0, {256, 2048, 1, 3}, kLatent}, {kAttentionBias}, kDeepSeek},
      {"gemma2", "Gemma2ForCausalLM",
       {256000, 2304, 9216, 26, 8, 4, 256, kGemma}, {kAttentionBias}},
      {"gemma3_text", "Gemma3ForCausalLM",
       {262208, 2304, 9216, 26, 8, 4, 256, kGemma | kQkNorm}, {kAttentionBias}},
      {"phi3", "Phi3ForCausalLM",
       {32064, 3072, 8192, 32, 32, 0, 0, kFusedInHf}},
      {"smollm3", "SmolLM3ForCausalLM",
       {128256, 2048, 11008, 36, 16, 4, 0, kTiedHead}, {kAttentionBias, kMlpBiases}},
      {"glm4_moe", "Glm4MoeForCausalLM",
       {151552, 4096, 10944, 46, 96, 8, 0, 0, {128, 1408, 1, 1}}, {kQkvBiasOnly, kUseQkNorm}, kDeepSeek},
      {"gpt_oss", "GptOssForCausalLM",
       {201088, 2880, 2880, 36, 64, 8, 64, kGptOss | kRouterFirst | kQkvBias | kProjBias, {128}},
       {kAttentionBias}, kMixtral},
      {"gpt2", "GPT2LMHeadModel",
       {50257, 768, 0, 12, 12, 0, 0, kGpt2 | kTiedHead | kAllBiases, {}, {}, 1024}},
      {"gemma3", "Gemma3ForConditionalGeneration",
       {262208, 2304, 9216, 26, 8, 4, 256, kGemma | kQkNorm}, {kAttentionBias}, kNone, Wrapper::kVision},
      {"qwen2_5_vl", "Qwen2_5_VLForConditionalGeneration",
       {152064, 8192, 29568, 80, 64, 8, 0, kQkvBias}, {}, kNone, Wrapper::kVisionInnerTie},
      {"qwen3_vl", "Qwen3VLForConditionalGeneration",
       {151936, 4096, 22016, 32, 32, 32, 128, kQkNorm}, {kAttentionBias}, kNone, Wrapper::kVision},
  };
  // clang-format on
  return kTable;
}

std::span<const Family> delta_net_families() {
  constexpr Switch kAttentionBias{"attention_bias", kQkvBias | kProjBias};
  constexpr DeltaNet kNet{16, 128, 32, 128};
  constexpr unsigned kTraits = kQkNorm | kGatedAttention;
  constexpr Dimensions kNext{151936, 2048, 5632, 48, 16, 2, 256, kTraits, {512, 512, 0, 0, 1, 512},
                             {},     0,    kNet};
  constexpr Dimensions kDense{248320, 4096, 12288, 32, 16, 4, 256, kTraits, {}, {}, 0, kNet};
  constexpr Dimensions kSparse{248320, 2048, 1,   40, 16, 2, 256, kTraits, {256, 512, 0, 0, 1, 512},
                               {},     0,    kNet};
  using enum ExpertKeys;

  // clang-format off
  static constexpr Family kTable[]{
      {"qwen3_next", "Qwen3NextForCausalLM", kNext, {kAttentionBias}, kQwen},
      {"qwen3_5_text", "Qwen3_5ForCausalLM", kDense, {kAttentionBias}},
      {"qwen3_5_moe_text", "Qwen3_5MoeForCausalLM", kSparse, {kAttentionBias}, kQwen},
      {"qwen3_5", "Qwen3_5ForConditionalGeneration", kDense, {kAttentionBias}, kNone, Wrapper::kVision},
      {"qwen3_5_moe", "Qwen3_5MoeForConditionalGeneration", kSparse, {kAttentionBias}, kQwen, Wrapper::kVision},
  };
  // clang-format on
  return kTable;
}

}  // namespace canzona
