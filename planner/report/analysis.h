#pragma once

#include "schemas/plan.h"

namespace canzona {

/// The largest value over the mean; 1 if all are zero.
double imbalance(const std::vector<int64_t>& values);

/// Max/mean of a per-GPU quantity. A DP rank is a TP group of one stage; a TP rank is that position in all
/// groups.
struct Ratios {
  double dp = 1;
  double tp = 1;
  double gpu = 1;
};
Ratios ratios(const std::vector<int64_t>& per_gpu, const Topology& topology);

/// What one host does in one micro-group.
struct HostWork {
  int64_t flops = 0;
  int64_t bytes = 0;
};
/// A host group's micro-groups in order, each by GPU.
using Timeline = std::vector<std::map<int, HostWork>>;

/// Everything that the reports say about a plan. It points into the plan.
struct Analysis {
  std::vector<PlannedMatrix> matrices;
  std::vector<int64_t> flops;  // for each GPU: nominal, of the matrices that it hosts
  std::vector<int64_t> work;
  std::vector<int64_t> load;
  std::vector<int64_t> state_bytes;
  std::vector<Timeline> timelines;  // for each host group

  int busiest_gpu = 0;  // by load
  int worst_group = 0;  // the one with the critical path
  int64_t critical_path_flops = 0;
  int most_micro_groups = 0;
  int shared = 0;  // matrices
  int64_t lower_bound_work = 0;
  double gap = 0;                        // of the busiest GPU over the lower bound
  const PlannedMatrix* limit = nullptr;  // a matrix that is by itself the busiest GPU's whole load
  bool limit_can_be_shared = false;
  bool bound_is_for_hosts = false;  // whether it leaves out sharing that the topology would allow

  int buckets = 0;
  int64_t tensor_numel = 0;  // in all buffers, on one shard
  int64_t buffer_numel = 0;
  double dp_objective = 0;  // the paper's J_DP and J_Comm, in elements, over the matrix buckets
  double communication_objective = 0;

  explicit Analysis(const Plan& plan);
  Analysis(const Analysis&) = delete;
  double padding() const {
    return tensor_numel == 0
               ? 0
               : static_cast<double>(buffer_numel - tensor_numel) / static_cast<double>(tensor_numel);
  }
};

/// What a matrix puts on one GPU, and on all.
int64_t load_on(const Plan& plan, const PlannedMatrix& matrix, int gpu);
int64_t work_of(const Plan& plan, const PlannedMatrix& matrix);

/// "decoder.layers.0.self_attention.linear_qkv.weight[q]"
std::string matrix_label(const Plan& plan, const PlannedMatrix& matrix);

}  // namespace canzona
