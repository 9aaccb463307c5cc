#include "planner/models/name_sharding.h"

#include "planner/models/name_parts.h"
#include "planner/models/tensor_list.h"

namespace canzona {
namespace {

// clang-format off
constexpr std::string_view kColumnParallel[]{
    "q_proj", "k_proj", "v_proj", "q_b_proj", "kv_b_proj", "wq", "wk", "wv", "query", "key", "value",
    "linear_q_proj", "linear_q_up_proj", "linear_kv_up_proj",
    "gate_proj", "up_proj", "gate_up_proj", "w1", "w3", "fc1", "c_fc", "fc_in", "dense_h_to_4h", "linear_fc1"};
constexpr std::string_view kAttention[]{
    "q_proj", "k_proj", "v_proj", "q_b_proj", "kv_b_proj", "wq", "wk", "wv", "query", "key", "value"};
constexpr std::string_view kFusedQkv[]{"qkv", "qkv_proj", "wqkv", "query_key_value", "c_attn", "linear_qkv"};
constexpr std::string_view kRowParallel[]{
    "o_proj", "out_proj", "wo", "linear_proj", "down_proj", "w2", "fc2", "c_proj", "dense_4h_to_h",
    "fc_out", "linear_fc2"};
constexpr std::string_view kReplicated[]{
    "gate", "router", "q_a_proj", "kv_a_proj_with_mqa", "linear_q_down_proj", "linear_kv_down_proj"};
// clang-format on

/// How a checkpoint departs from nn.Linear's [out, in], which shows in the shapes that are not square.
struct Storage {
  bool conv1d = false;             // GPT-2's dense weights are [in, out]
  bool stacks_transposed = false;  // stacked experts are [experts, in, out]
  bool stacks_alternate = false;   // and gpt-oss alternates their gate and up columns
};

Storage storage_of(const Manifest& manifest) {
  Storage storage;
  const Tensor* gate_up = nullptr;
  const Tensor* down = nullptr;
  for (const Tensor& tensor : manifest.tensors) {
    const auto [module, is_bias] = member_of(tensor.name);
    if (module == "c_attn" && tensor.shape.size() == 2) storage.conv1d |= tensor.shape[0] < tensor.shape[1];
    if (!tensor.stacked) continue;
    if (module == "gate_up_proj" && is_bias) storage.stacks_alternate = true;
    if (module == "gate_up_proj" && tensor.shape.size() == 3) gate_up = &tensor;
    if (module == "down_proj" && tensor.shape.size() == 3) down = &tensor;
  }
  storage.stacks_transposed = gate_up != nullptr && down != nullptr && gate_up->shape[1] == down->shape[2] &&
                              gate_up->shape[2] == 2 * down->shape[1];
  storage.stacks_alternate &= storage.stacks_transposed;
  return storage;
}

/// What the tensor already has, stays.
void shard(Tensor& tensor, const Storage& storage) {
  const Tensor given = tensor;
  const auto [module, is_bias] = member_of(tensor.name);
  const int first = tensor.row_dim();
  const int rank = count_of(tensor.shape) - first;
  if (module == "sinks" && rank == 1) tensor.tp_dim = 0;
  if (rank != (is_bias ? 1 : 2)) return;

  const bool transposed =
      !is_bias && (tensor.stacked ? storage.stacks_transposed : storage.conv1d && module.starts_with("c_"));
  const int out_dim = first + (transposed ? 1 : 0);
  if (!tensor.layer && (is_one_of(module, kEmbeddings) || is_one_of(module, kHeads))) {
    tensor.tp_dim = 0;
    if (module == "shared") tensor.update = Update::kElementwise;  // T5's embedding
  } else if (is_one_of(module, kRowParallel) ||
             (module == "dense" && mentions(tensor.name, {"attention.", "attn."}))) {
    if (!is_bias) tensor.tp_dim = first + (transposed ? 0 : 1);
  } else if (is_one_of(module, kColumnParallel) || is_one_of(module, kFusedQkv)) {
    tensor.tp_dim = out_dim;
  }
  if (module == "gate_up_proj" && tensor.shape[out_dim] % 2 == 0) {
    const int64_t ffn = tensor.shape[out_dim] / 2;
    const bool alternate = tensor.stacked && storage.stacks_alternate;
    tensor.tp_stride = alternate ? 1 : 2;
    if (!is_bias) {
      tensor.fused = gate_up_parts(ffn, alternate ? ffn : 1);
      tensor.fused->dim = out_dim;
    }
  }
  if (given.tp_dim) {
    tensor.tp_dim = given.tp_dim;
    tensor.tp_stride = given.tp_stride;
  }
  if (given.fused) tensor.fused = given.fused;
}

template <class Test>
std::vector<std::string> matrices_where(const Manifest& manifest, const Test& test) {
  std::vector<std::string> names;
  for (const Tensor& tensor : manifest.tensors) {
    if (tensor.update == Update::kMatrix && tensor.trained() && test(tensor, member_of(tensor.name).module))
      names.push_back(tensor.name);
  }
  return names;
}

/// Nothing if `tp` ranks can divide the heads of every tensor.
std::optional<std::string> note_on_heads(const Manifest& manifest, int tp) {
  for (const Tensor& t : manifest.tensors) {
    const Fused whole{.sizes = {t.shape.empty() ? 0 : t.shape[t.fused ? t.fused->dim : 0]}};
    const Fused& parts = t.fused && t.fused->kind != FusedKind::kMla ? *t.fused : whole;
    if (t.tp_dim != (t.fused ? t.fused->dim : 0)) continue;
    for (int p = 0; p < count_of(parts.sizes); ++p) {
      const int64_t size = parts.sharded_apart && !parts.head_dims.empty() ? parts.head_dims[p] : t.head_dim;
      const int64_t heads = size > 0 ? parts.sizes[p] / size : 0;
      // Megatron lets several ranks share one group's key and value.
      if (heads % tp == 0 ||
          (parts.kind == FusedKind::kQkv && p > 0 && heads == parts.groups && tp % heads == 0))
        continue;
      return fmt::format(
          "--tp {} does not divide the {} heads of \"{}{}\", so it cuts through a head. Most trainers refuse "
          "that.",
          tp, heads, t.name, parts.names.empty() ? "" : "[" + parts.names[p] + "]");
    }
  }
  return std::nullopt;
}

}  // namespace

void shard_by_name(Manifest& manifest) {
  const Storage storage = storage_of(manifest);
  for (Tensor& tensor : manifest.tensors) shard(tensor, storage);
}

void find_parts_by_name(Manifest& manifest) {
  const Storage storage = storage_of(manifest);
  for (Tensor& tensor : manifest.tensors) {
    Tensor probe = tensor;
    shard(probe, storage);
    tensor.fused = probe.fused;
  }
}

std::vector<std::string> notes_on(const Manifest& manifest, const Topology& topology, Split split) {
  std::vector<std::string> notes = manifest.notes;
  const auto note = [&](bool asked, std::string_view what, const auto& test) {
    const std::vector<std::string> names =
        asked ? matrices_where(manifest, test) : std::vector<std::string>();
    if (!names.empty()) notes.push_back(fmt::format("{}: {}.", what, count_with_example(names)));
  };
  const int tp = topology.mesh ? topology.mesh->tp : (topology.fsdp ? 1 : topology.tp);
  if (auto heads = tp > 1 ? note_on_heads(manifest, tp) : std::nullopt) notes.push_back(*std::move(heads));
  note(tp > 1, "Matrices replicated over TP, as they have no tp_dim",
       [](const Tensor& t, const std::string& module) {
         return !t.tp_dim && !is_one_of(module, kReplicated);
       });
  note(split.separates(FusedKind::kQkv), "Fused QKV tensors kept whole, as their parts are unknown",
       [](const Tensor& t, const std::string& module) {
         return !t.fused && (is_one_of(module, kFusedQkv) || mentions(module, {"qkv"}));
       });
  note(split.separates(FusedKind::kFc1), "Fused gate and up tensors kept whole, as their parts are unknown",
       [](const Tensor& t, const std::string& module) {
         return !t.fused && (mentions(module, {"gate_up"}) || module == "w13" || module == "input_linear");
       });
  note(split.gdn,
       "Gated DeltaNet's projections kept whole, as only a folder with their config.json shows their parts",
       [](const Tensor& t, const std::string& module) { return !t.fused && module == "in_proj_qkvz"; });
  note(split.heads, "Attention projections not split into heads, as they have no head_dim",
       [&](const Tensor& t, const std::string& module) {
         if (t.fused && (split.separates(t.fused->kind) || t.has_elementwise_parts())) {
           if (!t.fused->head_dims.empty()) return false;
           if (module == "in_proj_qkv") return t.head_dim == 0;
         }
         return t.head_dim == 0 && (is_one_of(module, kAttention) || is_one_of(module, kFusedQkv));
       });
  return notes;
}

}  // namespace canzona
