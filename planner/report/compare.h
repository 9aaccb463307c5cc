#pragma once

#include "schemas/plan.h"

namespace canzona {

/// What one GPU does in one training step under some method.
struct GpuCost {
  int64_t flops = 0;  // nominal
  int64_t work = 0;
  int64_t state_bytes = 0;
  double tp_bytes = 0;      // that it receives during the optimizer step
  double dp_bytes = 0;      // on its busiest link, for gradients and parameters
  double step_seconds = 0;  // estimated: the optimizer step, with the communication that it cannot hide
};

struct Method {
  std::string name;
  std::vector<GpuCost> gpus;
  int matrix_buckets = 0;
  int64_t matrix_numel = 0;  // on one shard
  int64_t padded_numel = 0;
};

/// The paper's `sc` and `layerwise`, and Megatron's current layout in its three TP modes, for the tensors of
/// `plan`.
std::vector<Method> baselines(const Plan& plan);

/// The baselines, then `asc`, `lb-asc` and `joint`.
std::vector<Method> compare(const Manifest& manifest, const Topology& topology, PlanOptions options);

std::string comparison_text(const std::vector<Method>& methods, const Topology& topology);
std::string comparison_json(const std::vector<Method>& methods, const Topology& topology);

}  // namespace canzona
