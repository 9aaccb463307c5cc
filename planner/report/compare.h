#pragma once

#include "planner/report/totals.h"

namespace canzona {

/// What one GPU does in one training step under some method.
struct GpuCost {
  int64_t flops = 0;  // nominal
  int64_t work = 0;
  Footprint memory;
  double tp_bytes = 0;      // that it receives during the optimizer step
  double step_seconds = 0;  // estimated: the optimizer step, with the communication that it cannot hide
  BucketTime buckets;
  int64_t matrix_numel = 0;  // in its buffers
  int64_t padded_numel = 0;
};

struct Method {
  std::string name;
  std::vector<GpuCost> gpus;
  int matrix_buckets = 0;
  int64_t matrix_numel = 0;  // on one shard
  int64_t padded_numel = 0;
};

/// Each figure on the GPU where it is highest. The parts of `memory` are those of the fullest.
struct Highest : GpuCost {
  explicit Highest(const Method& method);
  int64_t state_bytes = 0;
  double padding = 0;
};

Method method_of(const Plan& plan);

/// The paper's `sc` and `layerwise`, Megatron's padded layout in its three TP modes, and its compact layout,
/// for the tensors of `plan`.
std::vector<Method> baselines(const Plan& plan);

/// The baselines, then `asc`, `lb-asc` and `joint`.
std::vector<Method> compare(const Manifest& manifest, const Topology& topology, PlanOptions options,
                            const CostTable* table = nullptr);

std::string comparison_text(const std::vector<Method>& methods, const Topology& topology);
std::string comparison_json(const std::vector<Method>& methods, const Topology& topology);

}  // namespace canzona
