#pragma once

#include <array>
#include <span>
#include <string_view>

#include "planner/models/architecture.h"

namespace canzona {

/// A true-or-false key of a config, and the traits that it turns on and off.
struct Switch {
  std::string_view key;
  unsigned traits = 0;
};

/// The keys with which a family describes its experts.
enum class ExpertKeys {
  kNone,
  kMixtral,   // num_local_experts of intermediate_size, in every layer
  kQwen,      // num_experts, moe_intermediate_size, decoder_sparse_step, mlp_only_layers
  kDeepSeek,  // n_routed_experts, moe_intermediate_size, n_shared_experts, first_k_dense_replace
};

/// A multimodal config has its text model under text_config, or at the top in older files.
enum class Wrapper {
  kNone,
  kVision,          // only the outer tie_word_embeddings counts
  kVisionInnerTie,  // that of text_config ties the head too
};

struct Family {
  std::string_view model_type;
  std::string_view class_name;
  /// What transformers takes for absent keys. A 0 for ffn, kv_heads or head_dim derives it from the others.
  Dimensions defaults;
  std::array<Switch, 2> switches{};  // beside tie_word_embeddings, which every family has
  ExpertKeys expert_keys = ExpertKeys::kNone;
  Wrapper wrapper = Wrapper::kNone;
};

std::span<const Family> families();
/// Those with Gated DeltaNet. Only their Megatron layout is written here: transformers builds its own.
std::span<const Family> delta_net_families();

}  // namespace canzona
