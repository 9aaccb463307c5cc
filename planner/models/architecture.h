#pragma once

// A decoder-only transformer, apart from how a config spells it and how a trainer stores it.

#include <set>
#include <vector>

#include "schemas/manifest.h"

namespace canzona {

/// How a model differs from Llama without biases.
enum Trait : unsigned {
  kTiedHead = 1U << 0U,
  kQkvBias = 1U << 1U,
  kProjBias = 1U << 2U,  // on the attention's output
  kMlpBias = 1U << 3U,   // on dense and shared MLPs
  kQkNorm = 1U << 4U,
  kPostNorms = 1U << 5U,        // norms after the attention and the MLP, as well as before them
  kFusedInHf = 1U << 6U,        // transformers stores one qkv_proj and one gate_up_proj
  kRouterFirst = 1U << 7U,      // transformers lists the router before the experts
  kGptOss = 1U << 8U,           // attention sinks, and biases on the router and the experts
  kGpt2 = 1U << 9U,             // learned positions, norms with a bias, and no gate in the MLP
  kGatedAttention = 1U << 10U,  // each query head has an output gate, and so has the shared expert
};

/// DeepSeek's multi-head latent attention.
struct LatentAttention {
  int64_t q_rank = 0;   // 0: queries are projected in one step
  int64_t kv_rank = 0;  // 0: the model has ordinary attention
  int64_t nope_dim = 0;
  int64_t rope_dim = 0;
  int64_t v_dim = 0;
};

/// Gated DeltaNet, a linear attention.
struct DeltaNet {
  int64_t key_heads = 0;  // 0: the model has none
  int64_t key_dim = 0;
  int64_t value_heads = 0;
  int64_t value_dim = 0;
  int64_t kernel = 4;  // of its convolution

  int64_t keys() const { return key_heads * key_dim; }
  int64_t values() const { return value_heads * value_dim; }
};
constexpr std::pair<std::string_view, int64_t DeltaNet::*> kDeltaNetKeys[]{
    {"linear_num_key_heads", &DeltaNet::key_heads},
    {"linear_key_head_dim", &DeltaNet::key_dim},
    {"linear_num_value_heads", &DeltaNet::value_heads},
    {"linear_value_head_dim", &DeltaNet::value_dim}};

struct Experts {
  int routed = 0;
  int64_t ffn = 0;
  int shared = 0;  // stored as one MLP, this many times as wide
  int first_layer = 0;
  int period = 1;  // the last layer of each period has experts
  int64_t gated_shared_ffn = 0;
};

/// The part of an architecture for which a family has defaults.
struct Dimensions {
  int64_t vocab = 0;
  int64_t hidden = 0;
  int64_t ffn = 0;
  int layers = 0;
  int64_t heads = 0;
  int64_t kv_heads = 0;
  int64_t head_dim = 0;
  unsigned traits = 0;
  Experts experts;
  LatentAttention latent;
  int64_t positions = 0;
  DeltaNet delta_net;

  bool has(Trait trait) const { return (traits & trait) != 0; }
  bool is_latent() const { return latent.kv_rank > 0; }
  int64_t q_size() const { return heads * (is_latent() ? latent.nope_dim + latent.rope_dim : head_dim); }
  int64_t kv_size() const { return kv_heads * head_dim; }
  /// The width that the attention's output projection takes in.
  int64_t context_size() const { return heads * (is_latent() ? latent.v_dim : head_dim); }
};

struct Architecture : Dimensions {
  std::set<int> dense_layers;   // exceptions to the pattern in `experts`
  std::set<int> linear_layers;  // with Gated DeltaNet in place of attention

  bool has_experts(int layer) const {
    return experts.routed > 0 && layer >= experts.first_layer && (layer + 1) % experts.period == 0 &&
           !dense_layers.contains(layer);
  }
};

/// The parameters of Megatron-Core's GPTModel with Transformer Engine layers, in its order.
std::vector<Tensor> megatron_tensors(const Architecture& model);

/// The parameters of the causal language model in transformers 5, in its order.
std::vector<Tensor> hf_tensors(const Architecture& model);

}  // namespace canzona
