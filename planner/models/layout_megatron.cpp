#include "planner/models/gated_parts.h"
#include "planner/models/tensor_list.h"

namespace canzona {
namespace {

constexpr int kVocabularyMultiple = 128;

void add_attention(TensorList& list, const Architecture& m) {
  if (m.has(kGptOss)) {
    list.add({.name = "self_attention.core_attention.softmax_offset", .shape = {m.heads}, .tp_dim = 0});
  }
  list.linear("self_attention.linear_proj", {Linear::kRow, m.hidden, m.context_size(), m.has(kProjBias)});
  if (m.has(kPostNorms)) list.norm("self_attention.linear_proj.post_layernorm.", m.hidden);
  list.norm("self_attention.linear_qkv.layer_norm_", m.hidden, m.has(kGpt2));
  Fused parts = qkv_parts(m.q_size(), m.kv_size(), m.kv_heads);
  const int64_t gates = m.has(kGatedAttention) ? m.q_size() : 0;
  if (gates > 0) {
    parts.names.insert(parts.names.begin() + 1, "gate");
    parts.sizes.insert(parts.sizes.begin() + 1, gates);
  }
  list.linear("self_attention.linear_qkv", {Linear::kColumn, m.q_size() + gates + 2 * m.kv_size(), m.hidden,
                                            m.has(kQkvBias), 1, parts, false, m.head_dim});
  if (m.has(kQkNorm)) {
    list.norm("self_attention.q_layernorm.", m.head_dim);
    list.norm("self_attention.k_layernorm.", m.head_dim);
  }
}

/// Each TP rank holds its share of each part of the input projection.
void add_delta_net(TensorList& list, const Architecture& m) {
  const DeltaNet& net = m.delta_net;
  const int64_t convolved = 2 * net.keys() + net.values();
  Fused parts = delta_net_parts(net, 6, 1);
  parts.sharded_apart = true;
  list.add({.name = "self_attention.dt_bias", .shape = {net.value_heads}, .tp_dim = 0});
  list.add({.name = "self_attention.A_log", .shape = {net.value_heads}, .tp_dim = 0});
  list.norm("self_attention.in_proj.layer_norm_", m.hidden);
  list.linear("self_attention.in_proj",
              {Linear::kColumn, convolved + net.values() + 2 * net.value_heads, m.hidden, false, 1, parts});
  list.add({.name = "self_attention.conv1d.weight", .shape = {convolved, 1, net.kernel}, .tp_dim = 0});
  list.norm("self_attention.out_norm.", net.value_dim);
  list.linear("self_attention.out_proj", {Linear::kRow, m.hidden, net.values()});
}

void add_latent_attention(TensorList& list, const Architecture& m) {
  if (m.has(kQkvBias)) {
    reject("attention_bias is true, but Megatron's latent attention has no such biases; use --layout hf");
  }
  const LatentAttention& latent = m.latent;
  list.norm("input_layernorm.", m.hidden);
  list.linear("self_attention.linear_proj", {Linear::kRow, m.hidden, m.context_size()});
  if (latent.q_rank == 0) {
    list.linear("self_attention.linear_q_proj",
                latent_up(m.heads, m.hidden, {"content", "rotary"}, latent.nope_dim, latent.rope_dim));
  } else {
    list.linear("self_attention.linear_q_down_proj", {Linear::kReplicated, latent.q_rank, m.hidden});
    list.norm("self_attention.linear_q_up_proj.layer_norm_", latent.q_rank);
    list.linear("self_attention.linear_q_up_proj",
                latent_up(m.heads, latent.q_rank, {"content", "rotary"}, latent.nope_dim, latent.rope_dim));
  }
  list.linear("self_attention.linear_kv_down_proj",
              {Linear::kReplicated, latent.kv_rank + latent.rope_dim, m.hidden});
  list.norm("self_attention.linear_kv_up_proj.layer_norm_", latent.kv_rank);
  list.linear("self_attention.linear_kv_up_proj",
              latent_up(m.heads, latent.kv_rank, {"key", "value"}, latent.nope_dim, latent.v_dim));
}

void add_mlp(TensorList& list, const Architecture& m, const std::string& module, int64_t ffn) {
  const bool biased = m.has(kMlpBias);
  list.linear(module + ".linear_fc1", m.has(kGpt2) ? Linear{Linear::kColumn, ffn, m.hidden, biased}
                                                   : gate_and_up(ffn, m.hidden, biased));
  list.linear(module + ".linear_fc2", {Linear::kRow, m.hidden, ffn, biased});
}

/// Experts carry their global number, where Megatron counts from 0 on each expert-parallel rank.
void add_each_expert(TensorList& list, const std::string& module, const Linear& linear, int experts) {
  for (int expert = 0; expert < experts; ++expert) {
    const auto add = [&](Tensor tensor) {
      tensor.experts = experts;
      tensor.expert = expert;
      list.add(std::move(tensor));
    };
    add(linear.weight(fmt::format("{}.weight{}", module, expert)));
    if (linear.biased) add(linear.bias(fmt::format("{}.bias{}", module, expert)));
  }
}

void add_experts(TensorList& list, const Architecture& m) {
  const Experts& experts = m.experts;
  const bool biased = m.has(kGptOss);
  list.norm("pre_mlp_layernorm.", m.hidden);
  list.linear("mlp.router", {Linear::kReplicated, experts.routed, m.hidden, biased});
  add_each_expert(list, "mlp.experts.linear_fc1", gate_and_up(experts.ffn, m.hidden, biased), experts.routed);
  add_each_expert(list, "mlp.experts.linear_fc2", {Linear::kRow, m.hidden, experts.ffn, biased},
                  experts.routed);
  if (experts.shared > 0) add_mlp(list, m, "mlp.shared_experts", experts.shared * experts.ffn);
  if (experts.gated_shared_ffn == 0) return;
  list.add({.name = "mlp.shared_experts.gate_weight", .shape = {1, m.hidden}});
  add_mlp(list, m, "mlp.shared_experts", experts.gated_shared_ffn);
}

}  // namespace

std::vector<Tensor> megatron_tensors(const Architecture& model) {
  TensorList list;
  list.add({.name = "embedding.word_embeddings.weight",
            .shape = {model.vocab, model.hidden},
            .tp_dim = 0,
            .tp_pad = kVocabularyMultiple});
  if (model.has(kGpt2)) {
    list.add({.name = "embedding.position_embeddings.weight", .shape = {model.positions, model.hidden}});
  }
  for (int layer = 0; layer < model.layers; ++layer) {
    list.enter_layer("decoder.layers", layer);
    if (model.linear_layers.contains(layer)) {
      add_delta_net(list, model);
    } else if (model.is_latent()) {
      add_latent_attention(list, model);
    } else {
      add_attention(list, model);
    }
    if (model.has_experts(layer)) {
      add_experts(list, model);
    } else {
      list.norm("mlp.linear_fc1.layer_norm_", model.hidden, model.has(kGpt2));
      add_mlp(list, model, "mlp", model.ffn);
      if (model.has(kPostNorms)) list.norm("mlp.linear_fc2.post_layernorm.", model.hidden);
    }
  }
  list.leave_layers();
  list.norm("decoder.final_layernorm.", model.hidden, model.has(kGpt2));
  return list.finish_with_head("output_layer.weight", model.has(kTiedHead));
}

}  // namespace canzona
