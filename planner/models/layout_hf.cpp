#include "planner/models/architecture.h"
#include "planner/models/tensor_list.h"

namespace canzona {
namespace {

Linear transposed(Linear linear) {
  linear.transposed = true;
  return linear;
}

/// One expert's tensor as the stack of all of them.
Tensor stacked(Tensor tensor, int experts) {
  tensor.shape.insert(tensor.shape.begin(), experts);
  if (tensor.tp_dim) ++*tensor.tp_dim;
  if (tensor.fused) ++tensor.fused->dim;
  tensor.stacked = true;
  tensor.experts = experts;
  return tensor;
}

void add_hf_attention(TensorList& list, const Architecture& m) {
  const Linear output{Linear::kRow, m.hidden, m.context_size(), m.has(kProjBias)};
  if (m.has(kFusedInHf)) {
    list.linear("self_attn.o_proj", output);
    list.linear("self_attn.qkv_proj",
                {Linear::kColumn, m.q_size() + 2 * m.kv_size(), m.hidden, m.has(kQkvBias), 1,
                 qkv_parts(m.q_size(), m.kv_size(), 1), false, m.head_dim});
    return;
  }
  if (m.has(kGptOss)) list.add({.name = "self_attn.sinks", .shape = {m.heads}, .tp_dim = 0});
  list.linear("self_attn.q_proj",
              Linear{Linear::kColumn, m.q_size(), m.hidden, m.has(kQkvBias)}.in_heads(m.head_dim));
  list.linear("self_attn.k_proj",
              Linear{Linear::kColumn, m.kv_size(), m.hidden, m.has(kQkvBias)}.in_heads(m.head_dim));
  list.linear("self_attn.v_proj",
              Linear{Linear::kColumn, m.kv_size(), m.hidden, m.has(kQkvBias)}.in_heads(m.head_dim));
  list.linear("self_attn.o_proj", output);
  if (m.has(kQkNorm)) {
    list.norm("self_attn.q_norm.", m.head_dim);
    list.norm("self_attn.k_norm.", m.head_dim);
  }
}

void add_hf_latent_attention(TensorList& list, const Architecture& m) {
  const LatentAttention& latent = m.latent;
  if (latent.q_rank == 0) {
    list.linear("self_attn.q_proj",
                latent_up(m.heads, m.hidden, {"content", "rotary"}, latent.nope_dim, latent.rope_dim));
  } else {
    list.linear("self_attn.q_a_proj", {Linear::kReplicated, latent.q_rank, m.hidden, m.has(kQkvBias)});
    list.norm("self_attn.q_a_layernorm.", latent.q_rank);
    list.linear("self_attn.q_b_proj",
                latent_up(m.heads, latent.q_rank, {"content", "rotary"}, latent.nope_dim, latent.rope_dim));
  }
  list.linear("self_attn.kv_a_proj_with_mqa",
              {Linear::kReplicated, latent.kv_rank + latent.rope_dim, m.hidden, m.has(kQkvBias)});
  list.norm("self_attn.kv_a_layernorm.", latent.kv_rank);
  list.linear("self_attn.kv_b_proj",
              latent_up(m.heads, latent.kv_rank, {"key", "value"}, latent.nope_dim, latent.v_dim));
  list.linear("self_attn.o_proj", {Linear::kRow, m.hidden, m.context_size(), m.has(kProjBias)});
}

void add_hf_mlp(TensorList& list, const Architecture& m, const std::string& module, int64_t ffn) {
  const bool biased = m.has(kMlpBias);
  if (m.has(kFusedInHf)) {
    list.linear(module + ".gate_up_proj", gate_and_up(ffn, m.hidden, biased));
  } else {
    list.linear(module + ".gate_proj", {Linear::kColumn, ffn, m.hidden, biased});
    list.linear(module + ".up_proj", {Linear::kColumn, ffn, m.hidden, biased});
  }
  list.linear(module + ".down_proj", {Linear::kRow, m.hidden, ffn, biased});
}

void add_stack(TensorList& list, const std::string& name, const Linear& linear, int experts) {
  list.add(stacked(linear.weight(name), experts));
  if (linear.biased) list.add(stacked(linear.bias(name + "_bias"), experts));
}

void add_hf_experts(TensorList& list, const Architecture& m) {
  const Experts& experts = m.experts;
  const Linear router{Linear::kReplicated, experts.routed, m.hidden, m.has(kGptOss)};
  const char* const router_name = m.has(kGptOss) ? "mlp.router" : "mlp.gate";
  Linear up = gate_and_up(experts.ffn, m.hidden, false);
  Linear down{Linear::kRow, m.hidden, experts.ffn};
  if (m.has(kGptOss)) {  // gate and up columns alternate
    up = transposed({Linear::kColumn, up.out, up.in, true, 1, gate_up_parts(experts.ffn, experts.ffn)});
    down = transposed({Linear::kRow, down.out, down.in, true});
  }
  if (m.has(kRouterFirst)) list.linear(router_name, router);
  add_stack(list, "mlp.experts.gate_up_proj", up, experts.routed);
  add_stack(list, "mlp.experts.down_proj", down, experts.routed);
  if (!m.has(kRouterFirst)) list.linear(router_name, router);
  if (experts.shared > 0) add_hf_mlp(list, m, "mlp.shared_experts", experts.shared * experts.ffn);
}

std::vector<Tensor> gpt2_tensors(const Architecture& m) {
  TensorList list;
  list.add({.name = "transformer.wte.weight", .shape = {m.vocab, m.hidden}, .tp_dim = 0});
  list.add({.name = "transformer.wpe.weight", .shape = {m.positions, m.hidden}});
  for (int layer = 0; layer < m.layers; ++layer) {
    list.enter_layer("transformer.h", layer);
    list.norm("ln_1.", m.hidden, true);
    list.linear("attn.c_attn", transposed({Linear::kColumn, 3 * m.hidden, m.hidden, true, 3,
                                           qkv_parts(m.hidden, m.hidden, 1), false, m.head_dim}));
    list.linear("attn.c_proj", transposed({Linear::kRow, m.hidden, m.hidden, true}));
    list.norm("ln_2.", m.hidden, true);
    list.linear("mlp.c_fc", transposed({Linear::kColumn, m.ffn, m.hidden, true}));
    list.linear("mlp.c_proj", transposed({Linear::kRow, m.hidden, m.ffn, true}));
  }
  list.leave_layers();
  list.norm("transformer.ln_f.", m.hidden, true);
  return list.finish_with_head("lm_head.weight", m.has(kTiedHead));
}

}  // namespace

std::vector<Tensor> hf_tensors(const Architecture& model) {
  if (model.has(kGpt2)) return gpt2_tensors(model);
  TensorList list;
  list.add({.name = "model.embed_tokens.weight", .shape = {model.vocab, model.hidden}, .tp_dim = 0});
  for (int layer = 0; layer < model.layers; ++layer) {
    list.enter_layer("model.layers", layer);
    if (model.is_latent()) {
      add_hf_latent_attention(list, model);
    } else {
      add_hf_attention(list, model);
    }
    if (model.has_experts(layer)) {
      add_hf_experts(list, model);
    } else {
      add_hf_mlp(list, model, "mlp", model.ffn);
    }
    list.norm("input_layernorm.", model.hidden);
    list.norm("post_attention_layernorm.", model.hidden);
    if (model.has(kPostNorms)) {
      list.norm("pre_feedforward_layernorm.", model.hidden);
      list.norm("post_feedforward_layernorm.", model.hidden);
    }
  }
  list.leave_layers();
  list.norm("model.norm.", model.hidden);
  return list.finish_with_head("lm_head.weight", model.has(kTiedHead));
}

}  // namespace canzona
