#include "tools/run/stand_in.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "schemas/support/checksum.h"

namespace canzona::run {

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

  shard(t, in_stage);
  const Split split = plan.options.split;
  if (spec.fused) {
    const std::array by_kind{split.qkv || split.fc1 || split.mla, split.qkv, split.fc1, split.mla};
    split_ = by_kind.at(static_cast<size_t>(spec.fused->kind));
  }
  heads_ = split.heads && spec.head_dim > 0;
}

void StandInTensor::cut(int dim, int ways, int index, int sections) {
  std::vector<int64_t> indices;
  for (const auto& [begin, end] : std::exchange(held_[dim], {})) {
    for (int64_t i = begin; i < end; ++i) indices.push_back(i);
  }
  const int64_t section = ceil_div(std::ssize(indices), sections);
  for (int64_t at = 0; at < std::ssize(indices); ++at) {
    if (at % section / ceil_div(section, ways) != index) continue;
    if (held_[dim].empty() || held_[dim].back().second != indices[at])
      held_[dim].emplace_back(indices[at], indices[at]);
    ++held_[dim].back().second;
  }
  copies /= ways;
}

void StandInTensor::shard(const Topology& t, int rank) {
  const bool experts = spec.experts > 0;
  const bool stack = experts && !spec.expert;
  const int shards = copies = experts ? t.etp : t.tp;
  const int tp = t.mesh ? (experts ? t.mesh->etp : t.mesh->tp) : (t.fsdp ? 1 : shards);
  for (const int64_t size : spec.shape) held_.push_back({{0, size}});
  if (spec.tp_pad > 0) held_[0][0].second = round_up(spec.shape[0], int64_t{spec.tp_pad} * tp);
  if (stack && !t.mesh) {
    copies *= t.ep;
    cut(0, t.ep, rank / shards % t.ep);
  }
  const int ep = stack && t.mesh ? t.mesh->ep : 1;
  if (ep > 1) cut(0, ep, rank / tp % ep);
  if (spec.tp_dim && tp > 1) cut(*spec.tp_dim, tp, rank % tp, spec.tp_stride);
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
  int64_t part = 0;
  int64_t head = 0;
  for (int dim = count_of(spec.shape) - 1; dim >= row_dim; --dim) {
    int64_t index = element % spec.shape[dim];
    int64_t size = spec.shape[dim];
    element /= size;
    if (split_ && dim == spec.fused->dim) {
      const Fused& fused = *spec.fused;
      const int64_t group = index / (size / fused.groups);
      index %= size / fused.groups;
      while (index >= fused.sizes[part] / fused.groups) index -= fused.sizes[part++] / fused.groups;
      size = fused.sizes[part];
      index += group * (size / fused.groups);
    }
    if (heads_ && dim == (spec.fused ? spec.fused->dim : 0)) {
      size = split_ && spec.fused->kind == FusedKind::kMla ? size / spec.fused->groups : spec.head_dim;
      head = index / size;
      index %= size;
    }
    (dim == row_dim ? p.row : p.col) += index * (dim == row_dim ? 1 : p.cols);
    (dim == row_dim ? p.rows : p.cols) *= size;
  }
  p.matrix = (element + head) * (split_ ? count_of(spec.fused->sizes) : 1) + part;  // a stack has no heads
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
  if (tensor.spec.update == Update::kElementwise) return complete_settings("adamw", {{"lr", 0.01}});
  const std::string& optimizer = plan.options.optimizer;
  given.insert(plan.options.settings.begin(), plan.options.settings.end());
  given.emplace("lr", 0.02);
  int64_t longest = 1;
  int64_t aspect = 1;
  const int64_t one_matrix = tensor.spec.numel() / tensor.spec.stack_size(tensor.spec.shape);
  int64_t step = one_matrix;  // between elements that differ in the fused dimension
  for (int dim = tensor.spec.row_dim(); tensor.spec.fused && dim <= tensor.spec.fused->dim; ++dim)
    step /= tensor.spec.shape[dim];
  for (int64_t element = 0; element < one_matrix; element += step) {
    const Position p = tensor.locate(element);
    longest = std::max({longest, p.rows, p.cols});
    aspect = std::max(aspect, ceil_div(2 * std::max(p.rows, p.cols), std::min(p.rows, p.cols)));
  }
  // Shampoo raises the rounding noise in a factor's null space to the power -1/4, and SOAP divides by it.
  const Settings defaults = complete_settings(optimizer, given);
  if (optimizer == "shampoo") {
    const double limit = number_of(defaults, "max_preconditioner_dim");
    given.emplace("eps", 0.05 * (limit > 0 ? std::min(limit, static_cast<double>(longest))
                                           : static_cast<double>(longest)));
  }
  if (optimizer == "soap") {
    given.emplace("eps", 0.01);
    // A refresh has one right answer only once the larger factor has full rank.
    given["precondition_frequency"] =
        std::max(number_of(defaults, "precondition_frequency"), static_cast<double>(aspect));
  }
  return complete_settings(optimizer, given);
}

}  // namespace canzona::run
