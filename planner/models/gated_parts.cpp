#include "planner/models/gated_parts.h"

#include <numeric>

#include "planner/models/name_parts.h"

namespace canzona {
namespace {

/// The weights of the modules beside one.
class Siblings {
 public:
  Siblings(Manifest& manifest, const std::unordered_map<std::string_view, int>& index, std::string stem)
      : manifest_(manifest), index_(index), stem_(std::move(stem)) {}

  Tensor* find(std::string_view module) const {
    const auto found = index_.find(fmt::format("{}{}.weight", stem_, module));
    return found == index_.end() ? nullptr : &manifest_.tensors[found->second];
  }
  /// 0 if there is no such weight or dimension.
  int64_t side(std::string_view module, size_t dim) const {
    const Tensor* const tensor = find(module);
    return tensor != nullptr && dim < tensor->shape.size() ? tensor->shape[dim] : 0;
  }

 private:
  Manifest& manifest_;
  const std::unordered_map<std::string_view, int>& index_;
  std::string stem_;
};

/// Each head has its query, and then its gate.
std::optional<Fused> query_and_gate(const Tensor& tensor, const Siblings& siblings) {
  const int64_t size = siblings.side("o_proj", 1);
  const int64_t head = tensor.head_dim > 0 ? tensor.head_dim : siblings.side("q_norm", 0);
  // Values that are half as wide as the keys would give the same shapes.
  if (size == 0 || head == 0 || size % head != 0 || siblings.side("k_proj", 0) != siblings.side("v_proj", 0))
    return std::nullopt;
  return Fused{FusedKind::kGate, {"q", "gate"}, {size, size}, size / head};
}

std::optional<Fused> input_parts(const std::string& module, int64_t rows, const Siblings& siblings,
                                 const DeltaNet& net) {
  if (net.key_heads == 0) {
    const int64_t values = siblings.side("out_proj", 1), keys = (rows - values) / 2;
    if (module != "in_proj_qkv" || values == 0 || keys < 1) return std::nullopt;
    return Fused{FusedKind::kGdn, {"q", "k", "v"}, {keys, keys, values}};
  }
  if (module == "in_proj_qkv") return delta_net_parts(net, 3, 1);
  if (net.value_heads % net.key_heads != 0) return std::nullopt;
  if (module == "in_proj_qkvz") return delta_net_parts(net, 4, net.key_heads);
  if (module != "in_proj_ba") return std::nullopt;
  return Fused{FusedKind::kGdn, {"beta", "alpha"}, {net.value_heads, net.value_heads}, net.key_heads};
}

}  // namespace

DeltaNet read_delta_net(const JsonNode& config) {
  const auto inner = config.find("text_config");
  const JsonNode text = inner && inner->is_object() ? *inner : config;
  DeltaNet net;
  for (const auto& [key, size] : kDeltaNetKeys) {
    const auto node = text.find(key);
    if (!node) return {};
    net.*size = node->integer(1, kMaxTensors);
  }
  return net;
}

Fused delta_net_parts(const DeltaNet& net, int parts, int64_t groups) {
  Fused fused{.kind = FusedKind::kGdn,
              .names = {"q", "k", "v", "z", "beta", "alpha"},
              .sizes = {net.keys(), net.keys(), net.values(), net.values(), net.value_heads, net.value_heads},
              .groups = groups,
              .head_dims = {net.key_dim, net.key_dim, net.value_dim, net.value_dim, 0, 0}};
  fused.names.resize(parts);
  fused.sizes.resize(parts);
  fused.head_dims.resize(parts);
  return fused;
}

void find_gated_parts(Manifest& manifest, const DeltaNet& net) {
  const auto is_input = [](const Tensor& t) { return mentions(t.name, {"in_proj_qkv"}); };
  // Other models order a doubled q_proj in ways of their own.
  if (net.key_heads == 0 && std::ranges::none_of(manifest.tensors, is_input)) return;
  const auto index = index_by_name(manifest);
  constexpr std::string_view kLeaf = ".weight";
  for (Tensor& tensor : manifest.tensors) {
    if (tensor.fused || tensor.shape.size() != 2 || tensor.stacked || !tensor.name.ends_with(kLeaf)) continue;
    const std::string module = member_of(tensor.name).module;
    const Siblings siblings(manifest, index,
                            tensor.name.substr(0, tensor.name.size() - kLeaf.size() - module.size()));
    const int64_t rows = tensor.shape[0];
    std::optional<Fused> parts =
        module == "q_proj" ? query_and_gate(tensor, siblings) : input_parts(module, rows, siblings, net);
    if (!parts || std::accumulate(parts->sizes.begin(), parts->sizes.end(), int64_t{0}) != rows) continue;
    tensor.fused = std::move(parts);
    if (module != "q_proj" || tensor.head_dim > 0) continue;
    const int64_t head = tensor.fused->sizes[0] / tensor.fused->groups;
    for (const char* const projection : {"q_proj", "k_proj", "v_proj"}) {
      if (siblings.side(projection, 0) % head == 0 && siblings.side(projection, 1) > 0 &&
          siblings.side(projection, 2) == 0)
        siblings.find(projection)->head_dim = head;
    }
  }
}

}  // namespace canzona
