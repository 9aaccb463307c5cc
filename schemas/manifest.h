#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <unordered_map>
#include <vector>

#include "schemas/support/error.h"
#include "schemas/support/json.h"
#include "schemas/support/text.h"

namespace canzona {

enum class Update { kMatrix, kElementwise };
constexpr Names<2> names_of(Update) { return {"matrix", "elementwise"}; }

enum class DType { kFp32, kBf16 };
constexpr Names<2> names_of(DType) { return {"fp32", "bf16"}; }
constexpr int64_t bytes_of(DType dtype) { return dtype == DType::kFp32 ? 4 : 2; }

/// Which value of `--split` separates a fused tensor. kOther is separated by every value but `none`. kMla is
/// an up-projection of latent attention, with a run for each head. kGdn is an input projection of Gated
/// DeltaNet, and kGate has attention's queries and their output gates.
enum class FusedKind { kOther, kQkv, kFc1, kMla, kGdn, kGate };
constexpr Names<6> names_of(FusedKind) { return {"other", "qkv", "fc1", "mla", "gdn", "gate"}; }

/// Several matrices stored as one tensor. Along `dim` come `groups` runs, and each run holds
/// sizes[p] / groups entries of each part p in turn.
struct Fused {
  FusedKind kind = FusedKind::kOther;
  std::vector<std::string> names;
  std::vector<int64_t> sizes;
  int64_t groups = 1;
  int dim = 0;                           // of the tensor's shape; not the stack dimension
  std::vector<std::string> elementwise;  // the parts that get AdamW. With any, all parts are separate
  std::vector<int64_t> head_dims;        // for each separate part, in place of head_dim; 0: it has no heads
  bool sharded_apart = false;            // TP cuts each part on its own
  bool operator==(const Fused&) const = default;

  bool is_elementwise(int part) const;
};

struct Tensor {
  std::string name;
  std::vector<int64_t> shape;  // global, and without the padding that tp_pad asks for
  Update update = Update::kElementwise;
  std::optional<int> tp_dim;    // none: replicated over TP
  int tp_stride = 1;            // tp_dim has this many equal sections, each sharded on its own
  int tp_pad = 0;               // tp_dim is rounded up to a multiple of tp_pad x TP; 0: no rounding
  std::optional<int> fsdp_dim;  // under FSDP; none: 0, or for experts what the topology says
  std::optional<Fused> fused;
  int64_t head_dim =
      0;  // the rows, or the fused dimension, are attention heads of this size; 0: they are not
  bool stacked = false;       // dimension 0 counts separate matrices
  int stack_dims = 1;         // and so do the next, up to this many
  int experts = 0;            // routed experts in this tensor's layer; 0: a dense tensor
  std::optional<int> expert;  // which of them this is; none if they are stacked
  std::optional<int> layer;
  std::optional<int> stage;  // virtual pipeline stage; overrides `layer`
  std::string tied_to;       // another name for that tensor, with no storage of its own
  bool frozen = false;
  std::optional<DType> dtype;          // none: the plan's
  std::optional<int64_t> cost;         // FLOPs for each of its matrices, in place of the cost model's
  std::optional<int64_t> state_bytes;  // likewise
  bool operator==(const Tensor&) const = default;

  int64_t numel() const;
  /// The dimension of a matrix's rows. Those before it are the stack's.
  int row_dim() const { return stacked ? stack_dims : 0; }
  /// Of `dimensions`, which are its own or a shard's: the product of the stack's.
  int64_t stack_size(const std::vector<int64_t>& dimensions) const;
  /// Whether it has the matrix rule, but for some parts.
  bool has_elementwise_parts() const {
    return update == Update::kMatrix && fused && !fused->elementwise.empty();
  }
  /// Whether it has a place in the buffers.
  bool trained() const { return !frozen && tied_to.empty(); }
};

/// A model's tensors in forward order.
struct Manifest {
  std::string name;
  std::vector<Tensor> tensors;
  std::vector<std::string> notes;  // what an importer left out
  bool imported = false;           // from a config, safetensors or a live model; not stored
  int prediction_layers = 0;       // that a config announces, and that are not among the tensors; not stored
  bool operator==(const Manifest& other) const {
    return name == other.name && tensors == other.tensors && notes == other.notes;
  }

  /// Tied tensors once, and no vocabulary padding.
  int64_t parameters() const;
};

/// Maps names to positions. The keys point into `manifest`.
std::unordered_map<std::string_view, int> index_by_name(const Manifest& manifest);

/// A tensor with what its name and shape imply: the update rule, and whether it is a stack of experts.
Tensor default_tensor(std::string name, std::vector<int64_t> shape);

/// Whether a name is in a vision or audio tower or its projector, or in a multi-token prediction layer.
bool is_in_tower(std::string_view name);
bool is_in_prediction(std::string_view name);

/// If no tensor has a layer, takes layers from names such as "layers.3.fc.weight". Beside other layers, those
/// of a tower go on the first stage and those of multi-token prediction on the last.
void infer_layers(Manifest& manifest);

/// Rejects a manifest that breaks a rule, naming the tensor.
void validate(const Manifest& manifest);

/// The first difference between the tensors of two manifests, in words. Empty if there is none.
std::string describe_difference(const Manifest& ours, const Manifest& theirs);

Manifest read_manifest(const JsonNode& node, const std::string& source);
/// The earliest format version that can hold it.
int version_of(const Manifest& manifest);
Json manifest_to_json(const Manifest& manifest);
std::string write_manifest(const Manifest& manifest);

}  // namespace canzona
