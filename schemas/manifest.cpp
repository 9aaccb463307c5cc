#include "schemas/manifest.h"

#include <algorithm>
#include <functional>
#include <numeric>
#include <set>

#include "schemas/support/error.h"

namespace canzona {
namespace {

constexpr int64_t kMaxSections = 1 << 20;

/// Judges by the module that holds the tensor, so that "embed_proj.fc.weight" stays a matrix.
bool is_embedding_or_head(std::string_view name) {
  std::vector<std::string> path = split_text(lower(name), '.');
  if (path.size() > 1 && (path.back() == "weight" || path.back() == "kernel")) path.pop_back();
  const std::string& module = path.back();
  for (const std::string& word : split_text(module, '_')) {
    if (word == "emb" || word.starts_with("embed") || word.starts_with("unembed")) return true;
  }
  constexpr Names<4> kAnywhere{"wte", "wpe", "lm_head", "output_layer"};
  constexpr Names<5> kAtTheTop{"head", "output", "output_head", "classifier", "score"};
  return std::ranges::count(kAnywhere, module) > 0 ||
         (path.size() <= 2 && std::ranges::count(kAtTheTop, module) > 0);
}

void check_dimension(const Tensor& tensor, std::string_view key, int dim) {
  const int rank = count_of(tensor.shape);
  if (dim >= 0 && dim < rank) return;
  const std::string has = rank == 0   ? "no dimensions"
                          : rank == 1 ? "only dimension 0"
                                      : fmt::format("dimensions 0 {} {}", rank == 2 ? "and" : "to", rank - 1);
  reject("{} is {}, but the shape {} has {}", key, dim, format_shape(tensor.shape), has);
}

void check_shape(const Tensor& tensor) {
  if (count_of(tensor.shape) > kMaxDimensions) reject("more than the limit of {} dimensions", kMaxDimensions);
  int64_t numel = 1;
  for (const int64_t size : tensor.shape) {
    if (size < 1) reject("the shape {} has a dimension below 1", format_shape(tensor.shape));
    if (size > kMaxElements / numel) {
      reject("the shape {} overflows the limit of 2^50 elements", format_shape(tensor.shape));
    }
    numel *= size;
  }
  if (tensor.stacked && tensor.shape.empty()) reject("a stacked tensor needs a dimension to stack on");
  if (tensor.stack_dims > 1 && (!tensor.stacked || tensor.stack_dims > count_of(tensor.shape)))
    reject("stack_dims is {}; it needs a stacked tensor with that many dimensions", tensor.stack_dims);
  if (tensor.update == Update::kMatrix && count_of(tensor.shape) < tensor.row_dim() + 2) {
    reject("the shape {} is not {}; set \"update\" to \"elementwise\"", format_shape(tensor.shape),
           tensor.stacked ? "a stack of matrices" : "a matrix");
  }
}

void check_sharding(const Tensor& tensor) {
  if (tensor.fsdp_dim) check_dimension(tensor, "fsdp_dim", *tensor.fsdp_dim);
  if (!tensor.tp_dim) {
    if (tensor.tp_stride != 1 || tensor.tp_pad != 0) reject("tp_stride and tp_pad need a tp_dim");
    return;
  }
  check_dimension(tensor, "tp_dim", *tensor.tp_dim);
  if (tensor.tp_stride < 1 || tensor.shape[*tensor.tp_dim] % tensor.tp_stride != 0) {
    reject("tp_stride {} does not divide dimension {} of {}", tensor.tp_stride, *tensor.tp_dim,
           format_shape(tensor.shape));
  }
  if (tensor.tp_pad != 0 &&
      (tensor.tp_stride != 1 || tensor.fused || tensor.stacked || *tensor.tp_dim != 0)) {
    reject("tp_pad is for plain tensors with tp_dim 0: no tp_stride, fused parts or stack");
  }
}

void check_fused(const Tensor& tensor) {
  const Fused& fused = *tensor.fused;
  check_dimension(tensor, "fused.dim", fused.dim);
  if (fused.dim < tensor.row_dim())
    reject("fused.dim is {}, the stack dimension; use {} or {}", fused.dim, tensor.row_dim(),
           tensor.row_dim() + 1);
  if (fused.sizes.size() < 2 || fused.names.size() != fused.sizes.size()) {
    reject("fused needs two or more sizes and a name for each");
  }
  if (std::set(fused.names.begin(), fused.names.end()).size() != fused.names.size()) {
    reject("fused.names repeats a name");
  }
  if (fused.groups < 1 || fused.groups > kMaxSections)
    reject("fused.groups must be from 1 to {}", kMaxSections);
  int64_t total = 0;
  for (const int64_t size : fused.sizes) {
    if (size < 1 || size % fused.groups != 0) {
      reject("fused.groups is {}, which does not divide the part size {}", fused.groups, size);
    }
    total = std::min(total + size, kMaxCost);
  }
  if (total != tensor.shape[fused.dim]) {
    reject("fused.sizes add up to {}, but dimension {} of {} is {}", total, fused.dim,
           format_shape(tensor.shape), tensor.shape[fused.dim]);
  }
}

void check_parts(const Tensor& tensor) {
  const Fused& fused = *tensor.fused;
  for (const std::string& name : fused.elementwise) {
    if (std::ranges::count(fused.names, name) == 0 || std::ranges::count(fused.elementwise, name) > 1)
      reject("fused.elementwise has \"{}\" twice, or it is not among fused.names", printable(name));
  }
  if (fused.elementwise.size() == fused.names.size())
    reject("fused.elementwise has every part; set \"update\" to \"elementwise\" instead");
  if (fused.sharded_apart && (tensor.tp_dim != fused.dim || tensor.tp_stride != 1 || fused.groups != 1))
    reject("fused.sharded_apart needs a tp_dim that is fused.dim, with no tp_stride and no groups");
  if (fused.head_dims.empty()) return;
  if (tensor.shape.size() != 2 || tensor.stacked || fused.head_dims.size() != fused.sizes.size())
    reject("fused.head_dims is for a tensor of two dimensions, and needs a size for each part");
  for (size_t part = 0; part < fused.sizes.size(); ++part) {
    const int64_t run = fused.sizes[part] / fused.groups, head = fused.head_dims[part];
    if (head > 0 && run % head != 0)
      reject("fused.head_dims has {}, which does not divide a run of {}", head, run);
    if (head > 0 && fused.sizes[part] / head > kMaxSections)
      reject("more than the limit of {} heads", kMaxSections);
  }
}

void check_heads(const Tensor& tensor) {
  if (tensor.shape.size() != 2 || tensor.stacked) reject("head_dim is for a tensor of two dimensions");
  const int64_t size = tensor.shape[tensor.fused ? tensor.fused->dim : 0];
  std::vector<int64_t> runs{size};
  if (tensor.fused && tensor.fused->kind == FusedKind::kMla) {
    if (tensor.fused->groups * tensor.head_dim != size)
      reject("head_dim is {}, but each of the {} fused groups is a head", tensor.head_dim,
             tensor.fused->groups);
  } else if (tensor.fused) {
    runs = tensor.fused->sizes;
    for (int64_t& run : runs) run /= tensor.fused->groups;
  }
  for (const int64_t run : runs) {
    if (run % tensor.head_dim != 0) reject("head_dim {} does not divide a run of {}", tensor.head_dim, run);
  }
  if (size / tensor.head_dim > kMaxSections) reject("more than the limit of {} heads", kMaxSections);
}

void check_experts(const Tensor& tensor) {
  if (tensor.expert) {
    if (*tensor.expert >= tensor.experts) {
      reject("expert is {}, so \"experts\" must give a larger number of experts in the layer",
             *tensor.expert);
    }
  } else if (tensor.experts > 0 && (!tensor.stacked || tensor.shape[0] != tensor.experts)) {
    reject("experts is {}: say which one with \"expert\", or stack that many on dimension 0", tensor.experts);
  }
}

void check_tie(const Tensor& tensor, const Tensor* target) {
  if (target == nullptr) reject("tied_to names \"{}\", which is not in the model", printable(tensor.tied_to));
  if (!target->tied_to.empty()) reject("tied_to must name a tensor that is not itself tied");
  if (target->shape != tensor.shape) {
    reject("the shape {} differs from {} of the tensor that it is tied to", format_shape(tensor.shape),
           format_shape(target->shape));
  }
  if (target->experts > 0 || tensor.experts > 0) reject("expert tensors cannot be tied");
}

}  // namespace

bool Fused::is_elementwise(int part) const { return std::ranges::count(elementwise, names[part]) > 0; }

int64_t Tensor::numel() const {
  return std::accumulate(shape.begin(), shape.end(), int64_t{1}, std::multiplies<>());
}

int64_t Tensor::stack_size(const std::vector<int64_t>& dimensions) const {
  return std::accumulate(dimensions.begin(), dimensions.begin() + row_dim(), int64_t{1}, std::multiplies<>());
}

int64_t Manifest::parameters() const {
  int64_t total = 0;
  for (const Tensor& tensor : tensors) total += tensor.tied_to.empty() ? tensor.numel() : 0;
  return total;
}

std::unordered_map<std::string_view, int> index_by_name(const Manifest& manifest) {
  std::unordered_map<std::string_view, int> index(manifest.tensors.size());
  for (int i = 0; i < count_of(manifest.tensors); ++i) index.emplace(manifest.tensors[i].name, i);
  return index;
}

Tensor default_tensor(std::string name, std::vector<int64_t> shape) {
  Tensor tensor{.name = std::move(name), .shape = std::move(shape)};
  if (tensor.shape.size() >= 2 && !is_embedding_or_head(tensor.name)) tensor.update = Update::kMatrix;
  tensor.stacked = tensor.shape.size() == 3 && lower(tensor.name).find("expert") != std::string::npos;
  return tensor;
}

bool is_in_tower(std::string_view name) {
  constexpr Names<7> kWords{"vision", "visual", "audio", "projector", "connector", "vit", "image"};
  std::string path = lower(name);
  // What is inside a numbered block, such as a decoder's "vision_expert", goes with the block.
  const auto starts_number = [](char before, char c) { return before == '.' && c >= '0' && c <= '9'; };
  path.erase(std::ranges::adjacent_find(path, starts_number), path.end());
  std::ranges::replace(path, '.', '_');
  const std::vector<std::string> words = split_text(path, '_');
  return std::ranges::find_first_of(words, kWords) != words.end();
}

bool is_in_prediction(std::string_view name) {
  return std::ranges::any_of(split_text(lower(name), '.'), [](const std::string& word) {
    return word == "mtp" || word.starts_with("mtp_") || word.starts_with("nextn");
  });
}

void infer_layers(Manifest& manifest) {
  std::vector<Tensor>& tensors = manifest.tensors;
  if (std::ranges::any_of(tensors, [](const Tensor& t) { return t.layer.has_value(); })) return;
  for (Tensor& tensor : tensors) {
    for (const std::string& word : split_text(tensor.name, '.')) {
      if (word.empty() || word.size() > 6 || word.find_first_not_of("0123456789") != std::string::npos)
        continue;
      tensor.layer = std::stoi(word);
      break;
    }
  }
  const auto is_apart = [](const Tensor& t) { return is_in_tower(t.name) || is_in_prediction(t.name); };
  const auto first = std::ranges::find_if(tensors, [&](const Tensor& t) { return t.layer && !is_apart(t); });
  for (auto tensor = tensors.begin(); first != tensors.end() && tensor != tensors.end(); ++tensor) {
    if (!is_apart(*tensor)) continue;
    tensor->layer.reset();
    if (tensor > first && !tensor->stage && !is_in_prediction(tensor->name)) tensor->stage = 0;
  }
}

void validate(const Manifest& manifest) {
  if (manifest.tensors.empty()) reject("the model has no tensors");
  if (count_of(manifest.tensors) > kMaxTensors) reject("more than the limit of {} tensors", kMaxTensors);
  const auto index = index_by_name(manifest);
  int64_t elements = 0;
  int64_t matrices = 0;
  for (int i = 0; i < count_of(manifest.tensors); ++i) {
    const Tensor& tensor = manifest.tensors[i];
    try {
      if (tensor.name.empty() || tensor.name.find('\0') != std::string::npos) {
        reject("the name is empty or holds a zero byte");
      }
      if (const int first = index.at(tensor.name); first != i)
        reject("duplicate name: tensors[{}] has it too", first);
      check_shape(tensor);
      check_sharding(tensor);
      if (tensor.fused) check_fused(tensor);
      if (tensor.fused) check_parts(tensor);
      if (tensor.head_dim > 0) check_heads(tensor);
      check_experts(tensor);
      if (!tensor.tied_to.empty()) {
        const auto target = index.find(tensor.tied_to);
        check_tie(tensor, target == index.end() ? nullptr : &manifest.tensors[target->second]);
      }
      elements += tensor.numel();
      if (elements > kMaxElements) reject("the model overflows the limit of 2^50 elements");
      const int64_t stack = std::min<int64_t>(tensor.stack_size(tensor.shape), kMaxMatrices + 1);
      matrices += stack * (tensor.fused ? count_of(tensor.fused->sizes) : 1);
      if (matrices > kMaxMatrices) reject("the model passes the limit of {} matrices", kMaxMatrices);
    } catch (const Error& error) {
      reject("tensors[{}] \"{}\": {}", i, printable(tensor.name), error.what());
    }
  }
}

}  // namespace canzona
