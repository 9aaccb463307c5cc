#include "schemas/topology.h"

#include <algorithm>
#include <set>

#include "schemas/support/error.h"

namespace canzona {
namespace {

/// The stages in the middle take the extra layers: the first and last also hold the vocabulary.
std::vector<int64_t> even_layers(int layers, int stages) {
  std::vector<int64_t> counts(stages, layers / stages);
  for (int i = 0; i < layers % stages; ++i) ++counts[std::max(0, stages - 2 - i)];
  return counts;
}

/// The virtual stage of each layer number that the model uses.
std::unordered_map<int, int> stage_of_layer(const Manifest& manifest, const Topology& topology) {
  std::set<int> layers;
  for (const Tensor& tensor : manifest.tensors) {
    if (tensor.layer) layers.insert(*tensor.layer);
  }
  const int stages = topology.pp * topology.vpp;
  std::vector<int64_t> counts = topology.stage_layers;
  if (counts.empty()) {
    const bool placed =
        std::ranges::any_of(manifest.tensors, [](const Tensor& t) { return t.stage.has_value(); });
    if (stages > std::max(1, count_of(layers)) && !placed) {
      reject("--pp{}: {} stages need as many layers, but the model has {}; {}",
             topology.vpp > 1 ? " x --vpp" : "", stages, layers.size(),
             layers.empty() ? R"(give tensors a "layer" or a "stage")"
                            : "say with --stage-layers which stages have none, as in 0,1,1,0");
    }
    counts = even_layers(count_of(layers), stages);
  }
  if (count_of(counts) != stages) {
    reject("--stage-layers lists {} stages, but --pp{} is {}", counts.size(),
           topology.vpp > 1 ? " x --vpp" : "", stages);
  }
  const int64_t total = std::accumulate(counts.begin(), counts.end(), int64_t{0});
  if (total != count_of(layers))
    reject("--stage-layers adds up to {}, but the model has {} layers", total, layers.size());

  std::unordered_map<int, int> stage_of;
  int stage = 0;
  for (const int layer : layers) {
    while (counts[stage] == 0) ++stage;
    --counts[stage];
    stage_of[layer] = stage;
  }
  return stage_of;
}

void validate_mesh(const Topology& t, const Manifest& manifest) {
  const Mesh& mesh = *t.mesh;
  if (!t.fsdp || t.ep != 1 || t.etp != t.tp || t.tp % mesh.tp != 0)
    reject("the mesh does not fit the rest of the topology");
  if (t.tp % (int64_t{mesh.ep} * mesh.etp) != 0) {
    reject("--ep {}{} must divide the {} shards of a replica (--fsdp{})", mesh.ep,
           mesh.etp > 1 ? fmt::format(" x --etp {}", mesh.etp) : "", t.tp, mesh.tp > 1 ? " x --tp" : "");
  }
  for (const Tensor& tensor : manifest.tensors) {
    if (tensor.expert && mesh.ep > 1) {
      reject(
          "under --fsdp, --ep needs each layer's experts in one stack, and \"{}\" is a single one; use "
          "--layout hf",
          printable(tensor.name));
    }
  }
}

}  // namespace

Grid Topology::grid(int stage, int expert_rank) const {
  const int first = stage * stage_size();
  if (expert_rank == kDense) return {first, replicas(), tp, tp};
  return {first + expert_rank * etp, stage_size() / (ep * etp), etp, ep * etp};
}

void validate(const Topology& t, const Manifest& manifest) {
  const char* const tp_flag = t.fsdp ? "--fsdp" : "--tp";
  for (const auto& [flag, size] : {std::pair{"--dp", t.dp},
                                   {tp_flag, t.tp},
                                   {"--pp", t.pp},
                                   {"--cp", t.cp},
                                   {"--ep", t.ep},
                                   {"--etp", t.etp},
                                   {"--vpp", t.vpp}}) {
    if (size < 1 || size > kMaxRanks) reject("{} is {}; it must be from 1 to {}", flag, size, kMaxRanks);
  }
  if (1.0 * t.dp * t.cp * t.tp * t.pp > kMaxRanks || 1.0 * t.pp * t.vpp > kMaxRanks) {
    reject("{} passes the limit of {} ranks or stages", describe(t), kMaxRanks);
  }
  if (t.vpp > 1 && t.pp == 1) reject("--vpp needs --pp of 2 or more");
  if (t.mesh) validate_mesh(t, manifest);
  if (t.stage_size() % (int64_t{t.ep} * t.etp) != 0) {
    if (t.etp == t.tp)
      reject("--ep {} must divide the {} replicas (--dp{}){}", t.ep, t.replicas(), t.cp > 1 ? " x --cp" : "",
             !t.fsdp && t.stage_size() % t.ep == 0 ? "; with --etp 1 it would fit" : "");
    reject("--ep {} x --etp {} must divide the {} GPUs of a stage", t.ep, t.etp, t.stage_size());
  }
  const int ep = t.mesh ? t.mesh->ep : t.ep;
  bool has_experts = false;
  for (const Tensor& tensor : manifest.tensors) {
    has_experts |= tensor.experts > 0;
    if (tensor.experts % ep != 0) {
      reject("--ep {} does not divide the {} experts of \"{}\"", ep, tensor.experts, printable(tensor.name));
    }
    if (tensor.tp_pad != 0 &&
        tensor.numel() / tensor.shape[0] > kMaxElements / tensor.tp_pad / std::max(t.tp, t.etp)) {
      reject("tp_pad of \"{}\" overflows the limit of 2^50 elements", printable(tensor.name));
    }
  }
  if (!has_experts && (ep > 1 || (t.mesh ? t.mesh->etp != t.mesh->tp : t.etp != t.tp)))
    reject("{} needs a model with experts; this one has none", ep > 1 ? "--ep" : "--etp");
  virtual_stages(manifest, t);
}

std::vector<int> virtual_stages(const Manifest& manifest, const Topology& topology) {
  const int last = topology.pp * topology.vpp - 1;
  const auto stage_of = stage_of_layer(manifest, topology);
  std::vector<int> stages(manifest.tensors.size(), 0);
  if (last == 0) return stages;

  // A tensor outside the layers goes with the one before it, or on the last stage if no layer follows.
  int tail = count_of(stages);
  while (tail > 0 && !manifest.tensors[tail - 1].layer && !manifest.tensors[tail - 1].stage) --tail;
  for (int i = 0, current = 0; i < count_of(stages); ++i) {
    const Tensor& tensor = manifest.tensors[i];
    if (tensor.stage && *tensor.stage > last) {
      reject("\"{}\" is on stage {}, but the pipeline has {} stages; see --pp", printable(tensor.name),
             *tensor.stage, last + 1);
    }
    if (tensor.layer) current = stage_of.at(*tensor.layer);
    current = i >= tail ? last : tensor.stage.value_or(current);
    stages[i] = current;
  }
  return stages;
}

Ties find_ties(const Manifest& manifest, const Topology& topology, const std::vector<int>& virtual_stage) {
  Ties ties{.crosses = std::vector<bool>(manifest.tensors.size())};
  if (topology.pp == 1 || std::ranges::all_of(manifest.tensors, &std::string::empty, &Tensor::tied_to))
    return ties;
  const auto index = index_by_name(manifest);
  std::set<int> stages;
  for (int i = 0; i < count_of(manifest.tensors); ++i) {
    if (manifest.tensors[i].tied_to.empty()) continue;
    const int target = index.at(manifest.tensors[i].tied_to);
    const int here = virtual_stage[i] % topology.pp;
    const int there = virtual_stage[target] % topology.pp;
    if (here == there || manifest.tensors[target].frozen) continue;
    ties.crosses[target] = true;
    stages.insert({here, there});
  }
  ties.stages.assign(stages.begin(), stages.end());
  return ties;
}

std::pair<int, int> expert_ranks(const Tensor& tensor, const Topology& topology) {
  if (tensor.experts == 0 || topology.mesh) return {kDense, kDense + 1};
  if (!tensor.expert) return {0, topology.ep};
  const int rank = *tensor.expert / (tensor.experts / topology.ep);
  return {rank, rank + 1};
}

std::string describe(const Topology& t) {
  std::string text =
      fmt::format("DP {} x {} {}", t.dp, t.fsdp ? "FSDP" : "TP", t.tp / (t.mesh ? t.mesh->tp : 1));
  if (t.mesh && t.mesh->tp > 1) text += fmt::format(" x TP {}", t.mesh->tp);
  if (t.cp > 1) text += fmt::format(" x CP {}", t.cp);
  if (t.pp > 1) text += fmt::format(" x PP {}", t.pp);
  if (t.vpp > 1) text += fmt::format(", {} virtual stages each", t.vpp);
  if (t.ep > 1 || t.etp != t.tp) text += fmt::format(", EP {} x ETP {}", t.ep, t.etp);
  if (t.mesh && t.mesh->ep > 1) text += fmt::format(", EP {} x ETP {}", t.mesh->ep, t.mesh->etp);
  return text;
}

}  // namespace canzona
