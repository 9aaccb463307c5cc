#pragma once

// The words in which the two layouts are written.

#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "schemas/manifest.h"

namespace canzona {

/// A linear layer from `in` to `out` features. A column-parallel one shards its outputs, bias included, and
/// a row-parallel one its inputs.
struct Linear {
  enum Parallel { kReplicated, kColumn, kRow };
  Parallel parallel;
  int64_t out;
  int64_t in;
  bool biased = false;
  int stride = 1;
  std::optional<Fused> fused;
  bool transposed = false;  // stored as [in, out]
  int64_t head_dim = 0;

  /// With outputs that are attention heads of this size.
  Linear in_heads(int64_t size) const {
    Linear result = *this;
    result.head_dim = size;
    return result;
  }

  Tensor weight(std::string name) const {
    Tensor tensor{.name = std::move(name), .shape = {out, in}, .update = Update::kMatrix, .fused = fused};
    const int out_dim = transposed ? 1 : 0;
    if (transposed) tensor.shape = {in, out};
    if (parallel != kReplicated) tensor.tp_dim = parallel == kColumn ? out_dim : 1 - out_dim;
    if (fused) tensor.fused->dim = out_dim;
    tensor.tp_stride = stride;
    tensor.head_dim = head_dim;
    return tensor;
  }

  Tensor bias(std::string name) const {
    Tensor tensor{.name = std::move(name), .shape = {out}, .tp_stride = stride};
    if (parallel == kColumn) tensor.tp_dim = 0;
    return tensor;
  }
};

inline Fused qkv_parts(int64_t q_size, int64_t kv_size, int64_t groups) {
  return {FusedKind::kQkv, {"q", "k", "v"}, {q_size, kv_size, kv_size}, groups};
}

inline Fused gate_up_parts(int64_t ffn, int64_t groups = 1) {
  return {FusedKind::kFc1, {"gate", "up"}, {ffn, ffn}, groups};
}

/// All gate rows and then all up rows, of which each TP rank takes its share.
inline Linear gate_and_up(int64_t ffn, int64_t hidden, bool biased) {
  return {Linear::kColumn, 2 * ffn, hidden, biased, 2, gate_up_parts(ffn)};
}

/// An up-projection of latent attention: each head has `first` rows of one part, and then `second` of
/// another.
inline Linear latent_up(int64_t heads, int64_t in, std::vector<std::string> names, int64_t first,
                        int64_t second) {
  Linear linear{Linear::kColumn, heads * (first + second), in};
  if (second > 0) linear.fused = {FusedKind::kMla, std::move(names), {heads * first, heads * second}, heads};
  return linear.in_heads(first + second);
}

/// Collects tensors in forward order.
class TensorList {
 public:
  /// Later tensors belong to this layer, and their names follow "`stack`.`layer`.".
  void enter_layer(const std::string& stack, int layer) {
    prefix_ = fmt::format("{}.{}.", stack, layer);
    layer_ = layer;
  }
  void leave_layers() {
    prefix_.clear();
    layer_.reset();
  }

  void add(Tensor tensor) {
    tensor.name.insert(0, prefix_);
    tensor.layer = layer_;
    tensors_.push_back(std::move(tensor));
  }

  void linear(const std::string& module, const Linear& linear) {
    add(linear.weight(module + ".weight"));
    if (linear.biased) add(linear.bias(module + ".bias"));
  }

  /// `stem` ends in its separator: "norm." or "linear_qkv.layer_norm_".
  void norm(const std::string& stem, int64_t size, bool biased = false) {
    add({.name = stem + "weight", .shape = {size}});
    if (biased) add({.name = stem + "bias", .shape = {size}});
  }

  /// Ends the list with an output head shaped like the first tensor, the embedding.
  std::vector<Tensor> finish_with_head(std::string name, bool tied) {
    Tensor head = tensors_.front();
    if (tied) head.tied_to = head.name;
    head.name = std::move(name);
    add(std::move(head));
    return std::move(tensors_);
  }

 private:
  std::vector<Tensor> tensors_;
  std::string prefix_;
  std::optional<int> layer_;
};

}  // namespace canzona
