#include "tools/run/stand_in.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "schemas/support/checksum.h"

namespace canzona::run {
namespace {

int tp_of(const Topology& t, const Tensor& tensor) {
  if (t.mesh) return tensor.experts > 0 ? t.mesh->etp : t.mesh->tp;
  return t.fsdp ? 1 : (tensor.experts > 0 ? t.etp : t.tp);
}

}  // namespace

StandInTensor::StandInTensor(const Plan& plan, int index, int rank, const Ties& ties)
    : spec(plan.manifest.tensors[index]),
      crosses_stages(ties.crosses[index]),
      numel_(spec.numel()),
      seed_(checksum_of(spec.name)),
      soap_(plan.options.optimizer == "soap" && spec.update == Update::kMatrix) {
  const Topology& t = plan.topology;
  const int stage_size = t.dp * t.cp * t.tp;
  const int in_stage = rank % stage_size;
  const int shards = spec.experts > 0 ? t.etp : t.tp;
  const int expert_ranks = spec.experts > 0 ? t.ep : 1;
  contributor_ = in_stage / (shards * expert_ranks);
  contributors_ = stage_size / (shards * expert_ranks);
  if (ties.crosses[index]) {
    contributor_ += contributors_ *
                    static_cast<int>(std::ranges::find(ties.stages, rank / stage_size) - ties.stages.begin());
    contributors_ *= count_of(ties.stages);
  }
  share_ = static_cast<float>(t.dp * t.cp) / static_cast<float>(contributors_);

  const Split split = plan.options.split;
  separate_shards_ = split.shards ? tp_of(t, spec) : 1;
  shard(t, in_stage);
  if (spec.fused) {
    const std::array by_kind{split.qkv || split.fc1 || split.mla || split.gdn || split.gate,
                             split.qkv,
                             split.fc1,
                             split.mla,
                             split.gdn,
                             split.gate};
    split_ = by_kind.at(static_cast<size_t>(spec.fused->kind)) || !spec.fused->elementwise.empty();
  }
  heads_ = split.heads;
  along_.resize(spec.shape.size());
  for (int dim = spec.row_dim(); spec.update == Update::kMatrix && dim < count_of(spec.shape); ++dim)
    sort_into_matrices(dim);
}

int StandInTensor::chunk_of(int64_t at, int64_t size, int ways, bool by_tp) const {
  int64_t section = ceil_div(size, by_tp ? spec.tp_stride : 1);
  if (by_tp && spec.fused && spec.fused->sharded_apart) {
    for (size_t part = 0; at >= (section = spec.fused->sizes[part]); ++part) at -= section;
  }
  return static_cast<int>(at % section / ceil_div(section, ways));
}

void StandInTensor::cut(int dim, int ways, int index, bool by_tp) {
  std::vector<int64_t> indices;
  for (const auto& [begin, end] : std::exchange(held_[dim], {})) {
    for (int64_t i = begin; i < end; ++i) indices.push_back(i);
  }
  for (int64_t at = 0; at < std::ssize(indices); ++at) {
    if (chunk_of(at, std::ssize(indices), ways, by_tp) != index) continue;
    if (held_[dim].empty() || held_[dim].back().second != indices[at])
      held_[dim].emplace_back(indices[at], indices[at]);
    ++held_[dim].back().second;
  }
  copies /= ways;
}

/// Indices belong together if they have the same part, head and TP shard.
void StandInTensor::sort_into_matrices(int dim) {
  const Fused* const parts = split_ && dim == spec.fused->dim ? &*spec.fused : nullptr;
  const bool has_heads = heads_ && dim == (spec.fused ? spec.fused->dim : 0);
  const bool has_shards = separate_shards_ > 1 && spec.tp_dim == dim;
  if (parts == nullptr && !has_heads && !has_shards) return;
  const int64_t size = spec.shape[dim];
  std::map<std::array<int64_t, 3>, int64_t> numbers;
  std::vector<int64_t> lengths;
  for (int64_t index = 0; index < size; ++index) {
    int64_t part = 0, in_part = index, head_size = has_heads ? spec.head_dim : 0;
    if (parts != nullptr) {
      in_part %= size / parts->groups;
      while (in_part >= parts->sizes[part] / parts->groups) in_part -= parts->sizes[part++] / parts->groups;
      in_part += index / (size / parts->groups) * (parts->sizes[part] / parts->groups);
      if (head_size > 0 && parts->kind == FusedKind::kMla) head_size = parts->sizes[part] / parts->groups;
      if (has_heads && !parts->head_dims.empty()) head_size = parts->head_dims[part];
    }
    const std::array<int64_t, 3> key{part, head_size > 0 ? in_part / head_size : 0,
                                     has_shards ? chunk_of(index, size, separate_shards_, true) : 0};
    const int64_t number = numbers.try_emplace(key, std::ssize(numbers)).first->second;
    lengths.resize(numbers.size());
    along_[dim].push_back(
        {number, lengths[number]++, 0,
         parts != nullptr && std::ranges::count(parts->elementwise, parts->names[part]) > 0});
  }
  for (Along& along : along_[dim]) along.length = lengths[along.matrix];
}

void StandInTensor::shard(const Topology& t, int rank) {
  const bool experts = spec.experts > 0;
  const bool stack = experts && !spec.expert;
  const int shards = copies = experts ? t.etp : t.tp;
  const int tp = tp_of(t, spec);
  for (const int64_t size : spec.shape) held_.push_back({{0, size}});
  if (spec.tp_pad > 0) held_[0][0].second = round_up(spec.shape[0], int64_t{spec.tp_pad} * tp);
  if (stack && !t.mesh) {
    copies *= t.ep;
    cut(0, t.ep, rank / shards % t.ep);
  }
  const int ep = stack && t.mesh ? t.mesh->ep : 1;
  if (ep > 1) cut(0, ep, rank / tp % ep);
  if (spec.tp_dim && tp > 1) cut(*spec.tp_dim, tp, rank % tp, true);
  if (!t.fsdp || spec.shape.empty()) return;
  const bool by_rows = stack && t.mesh && spec.shape.size() > 1 &&
                       t.mesh->expert_dim.value_or(shards / tp > spec.experts ? 1 : 0) == 1;
  cut(spec.fsdp_dim.value_or(by_rows ? 1 : 0), shards / (tp * ep), rank % shards / (tp * ep));
}

int64_t StandInTensor::local_numel() const {
  int64_t numel = 1;
  for (const auto& runs : held_) {
    int64_t size = 0;
    for (const auto& [begin, end] : runs) size += end - begin;
    numel *= size;
  }
  return numel;
}

Position StandInTensor::locate(int64_t element) const {
  const int row_dim = spec.row_dim();
  Position p{0, 0, 0, 1, 1};
  for (int dim = count_of(spec.shape) - 1; dim >= row_dim; --dim) {
    const int64_t size = spec.shape[dim];
    const Along along =
        along_[dim].empty() ? Along{0, element % size, size, false} : along_[dim][element % size];
    element /= size;
    p.matrix = p.matrix * size + along.matrix;
    p.is_elementwise |= along.is_elementwise;
    (dim == row_dim ? p.row : p.col) += along.at * (dim == row_dim ? 1 : p.cols);
    (dim == row_dim ? p.rows : p.cols) *= along.length;
  }
  p.matrix = p.matrix * spec.stack_size(spec.shape) + element;
  return p;
}

uint64_t StandInTensor::random(int64_t stream, int64_t element) const {
  uint64_t x = seed_ + static_cast<uint64_t>(stream) * 0xd1342543de82ef95U +
               static_cast<uint64_t>(element) * 0x9e3779b97f4a7c15U;
  for (int round = 0; round < 2; ++round) x = (x ^ x >> 29) * 0xbf58476d1ce4e5b9U;
  return x ^ x >> 32;
}

float StandInTensor::initial_weight(int64_t element) const {
  return element < numel_ ? static_cast<float>(static_cast<int>(random(0, element) % 255) - 127) / 4096 : 0;
}

/// SOAP starts from the eigenvectors of its first gradient, and a dense oblong one leaves most of them
/// arbitrary. With 2 x 2 blocks on the diagonal, and zeros elsewhere, every solver finds the same ones.
float StandInTensor::first_soap_gradient(float draw, int64_t element) const {
  const Position p = locate(element);
  if (p.is_elementwise) return draw;
  if (p.row / 2 != p.col / 2 || std::max(p.row, p.col) >= std::min(p.rows, p.cols)) return 0;
  if (p.row != p.col) return draw / 4;
  return std::abs(draw) + (p.row % 2 == 0 ? 3.0F : 0.5F);
}

/// Multiples of 1/1024, so that sums are exact in any order, and never near zero, where rounding could flip
/// AdamW's sign.
float StandInTensor::mean_gradient(int64_t step, int64_t element) const {
  if (element >= numel_) return 0;
  const uint64_t bits = random(step, element);
  const float draw = static_cast<float>(256 + (bits >> 1) % 768) / ((bits & 1) != 0 ? 1024.0F : -1024.0F);
  return soap_ && step == 1 ? first_soap_gradient(draw, element) : draw;
}

float StandInTensor::gradient(int64_t step, int64_t element) const {
  const float mean = mean_gradient(step, element);
  if (contributors_ == 1 || mean == 0) return mean * share_;
  const auto noise = [&](int who) {
    return static_cast<float>(random(-1 - (step * kMaxRanks + who), element) % 256) / 1024;
  };
  return mean * share_ +
         (noise(contributor_) - noise((contributor_ + 1) % contributors_));  // cancels around the ring
}

Settings stand_in_settings(const Plan& plan, const StandInTensor& tensor, Settings given) {
  const std::string& optimizer = plan.options.optimizer;
  given.insert(plan.options.settings.begin(), plan.options.settings.end());
  given.emplace("lr", 0.02);
  int64_t longest = 1;
  int64_t aspect = 1;
  const int64_t one_matrix = tensor.spec.numel() / tensor.spec.stack_size(tensor.spec.shape);
  const auto measure = [&](int64_t element) {
    const Position p = tensor.locate(element);
    if (p.is_elementwise) return;
    longest = std::max({longest, p.rows, p.cols});
    aspect = std::max(aspect, ceil_div(2 * std::max(p.rows, p.cols), std::min(p.rows, p.cols)));
  };
  // Along each dimension, from the first element and from the last.
  for (int64_t dim = tensor.spec.row_dim(), step = one_matrix; dim < count_of(tensor.spec.shape); ++dim) {
    step /= tensor.spec.shape[dim];
    for (int64_t element = 0; element < step * tensor.spec.shape[dim]; element += step) {
      measure(element);
      measure(one_matrix - 1 - element);
    }
  }
  // Shampoo raises the rounding noise in a factor's null space to the power -1/4, and SOAP divides by it.
  const Settings defaults = complete_settings(optimizer, given);
  if (optimizer == "shampoo") {
    const double limit = number_of(defaults, "max_preconditioner_dim");
    given.emplace("eps", 0.05 * (limit > 0 ? std::min(limit, static_cast<double>(longest))
                                           : static_cast<double>(longest)));
  }
  // AdaMuon's first step is the sign of each element, which rounding would decide for those near zero.
  if (optimizer == "muon" && number_of(defaults, "normalize_elements") != 0)
    given.emplace("normalize_eps", 0.01);
  if (optimizer == "soap") {
    given.emplace("eps", 0.01);
    // A refresh has one right answer only once the larger factor has full rank.
    given["precondition_frequency"] =
        std::max(number_of(defaults, "precondition_frequency"), static_cast<double>(aspect));
  }
  return complete_settings(optimizer, given);
}

}  // namespace canzona::run
