#pragma once

#include <numeric>
#include <vector>

#include "schemas/manifest.h"

namespace canzona {

/// The GPUs of one stage that hold a tensor: `replicas` runs of `shards` consecutive ranks.
struct Grid {
  int first = 0;  // global rank of replica 0, shard 0
  int replicas = 1;
  int shards = 1;
  int stride = 1;  // ranks from one replica to the next

  int gpu(int replica, int shard) const { return first + replica * stride + shard; }
  int replica_of(int gpu) const { return (gpu - first) / stride; }
  int shard_of(int gpu) const { return (gpu - first) % stride; }
  bool contains(int gpu) const {
    return gpu >= first && replica_of(gpu) < replicas && shard_of(gpu) < shards;
  }
};

constexpr int kDense = -1;  // in place of an expert-parallel rank

/// How the shards of a replica divide tensors when FSDP cuts what TP or EP has left, as PyTorch's meshes do.
/// Shards are numbered tp, fsdp for dense tensors and etp, ep, fsdp for experts, the first being fastest.
/// Experts then have no grids of their own: each stack of them is one more sharded tensor.
struct Mesh {
  int tp = 1;
  int ep = 1;
  int etp = 1;
  std::optional<int> expert_dim;  // that FSDP cuts; none: 0 if every shard then gets an expert, else 1
  bool operator==(const Mesh&) const = default;
};

/// Ranks are numbered as in Megatron: tp, cp, dp, pp for dense tensors and etp, ep, expert dp, pp for
/// experts, the first being fastest.
struct Topology {
  int dp = 1;
  int tp = 1;  // the shards of a replica: by TP, by FSDP, or by both on a mesh
  int pp = 1;
  int cp = 1;
  int ep = 1;
  int etp = 1;
  int vpp = 1;                        // virtual stages on each pipeline rank
  bool fsdp = false;                  // every tensor is sharded on its fsdp_dim; tp_dim counts only on a mesh
  std::vector<int64_t> stage_layers;  // layers in each virtual stage; empty: as even as can be
  std::optional<Mesh> mesh;           // with fsdp; ep is then 1, and etp is tp
  bool operator==(const Topology&) const = default;

  int replicas() const { return dp * cp; }
  int stage_size() const { return replicas() * tp; }
  int world() const { return stage_size() * pp; }
  int stage_of(int gpu) const { return gpu / stage_size(); }
  int expert_rank_of(int gpu) const { return gpu % stage_size() / etp % ep; }
  /// Consecutive GPUs that run micro-groups together: a TP group, widened to hold whole expert-TP groups.
  int host_group_size() const { return std::lcm(tp, etp); }
  Grid grid(int stage, int expert_rank) const;
};

/// Rejects a topology that is impossible, alone or for this model, naming the flag.
void validate(const Topology& topology, const Manifest& manifest);

/// Each tensor's virtual stage. Its pipeline rank is that modulo pp.
std::vector<int> virtual_stages(const Manifest& manifest, const Topology& topology);

/// The pipeline ranks that share a tied tensor with another one, in order. Each holds all such tensors.
struct Ties {
  std::vector<int> stages;
  std::vector<bool> crosses;  // for each tensor: whether another pipeline rank uses it
};
Ties find_ties(const Manifest& manifest, const Topology& topology, const std::vector<int>& virtual_stage);

/// The first and one past the last expert-parallel rank that holds `tensor`; kDense for a dense one.
std::pair<int, int> expert_ranks(const Tensor& tensor, const Topology& topology);

std::string describe(const Topology& topology);  // "DP 32 x TP 8"

}  // namespace canzona
