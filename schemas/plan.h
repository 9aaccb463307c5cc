#pragma once

#include <functional>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "schemas/cost_table.h"
#include "schemas/geometry.h"
#include "schemas/hardware.h"

namespace canzona {

enum class Strategy { kJoint, kLbAsc, kAsc };
constexpr Names<3> names_of(Strategy) { return {"joint", "lb-asc", "asc"}; }

enum class Layout { kMegatron, kHf };
constexpr Names<2> names_of(Layout) { return {"megatron", "hf"}; }

/// The paper's load function.
enum class PaperCost { kNumel, kFlops };
constexpr Names<2> names_of(PaperCost) { return {"numel", "flops"}; }

enum class Share { kAuto, kNever, kAlways };
constexpr Names<3> names_of(Share) { return {"auto", "never", "always"}; }

/// How buckets travel: with a call for each owner, or in equal slices with regroups.
enum class Collectives { kAuto, kOwners, kEven };
constexpr Names<3> names_of(Collectives) { return {"auto", "owners", "even"}; }

constexpr int kPlanVersion = 3;

/// How a MODEL argument becomes a manifest. A plan records it, so that `check --model` can repeat it.
struct ModelOptions {
  Layout layout = Layout::kMegatron;
  int layers = 0;                        // keep only the first so many; 0: all
  std::vector<std::string> matrix;       // name patterns that get the matrix rule
  std::vector<std::string> elementwise;  // and that do not; these win
  bool mtp = false;                      // include a config's multi-token prediction layers
  std::string recipe;                    // its settings and its split are already among the plan's
};

struct PlanOptions {
  ModelOptions model;
  std::string optimizer = "muon";
  Settings settings;  // those that the user gave
  Strategy strategy = Strategy::kJoint;
  Split split;
  DType dtype = DType::kBf16;  // of parameters that name none
  double alpha = 1;
  PaperCost cost = PaperCost::kNumel;
  int64_t bucket_numel = 0;       // 0 asks for the default; a plan holds the value used
  int64_t micro_group_bytes = 0;  // likewise
  int64_t max_state_bytes = 0;    // for each GPU; 0: no limit
  bool keep_order = false;
  Share share = Share::kAuto;
  Processor processor = Processor::kGpu;
  Hardware hardware;
  DType gradient_dtype = DType::kFp32;  // of bf16 parameters
  Collectives collectives = Collectives::kAuto;
  int64_t max_total_bytes = 0;  // for each GPU; 0: no limit
};

/// A host receives a matrix as fp32.
inline int64_t received_bytes(const Matrix& matrix) { return 4 * matrix.numel(); }

/// Where and when one matrix is updated.
struct Task {
  int gpu = 0;
  int micro_group = 0;
  int runs =
      0;  // of a shared matrix, whose host runs only the core. The runtime adds any that its precision needs

  bool shared() const { return runs > 0; }
};

struct Slot {
  int tensor = 0;
  int64_t offset = 0;       // elements from the start of the bucket
  std::vector<Task> tasks;  // in the order of ShardedTensor::matrices()
};

struct Slice {
  int replica = 0;
  int64_t begin = 0;
  int64_t end = 0;
};

struct Bucket {
  int64_t numel = 0;
  std::vector<Slot> slots;    // by offset
  std::vector<Slice> slices;  // the non-empty ones. None for an element-wise bucket, which is cut evenly
};

struct Buffer {
  int stage = 0;
  int expert_rank = kDense;
  Update update = Update::kMatrix;
  std::optional<DType> dtype;
  bool tied = false;  // the stages in Ties::stages hold a copy; `stage` updates it
  std::vector<Bucket> buckets;
  bool even = false;  // its buckets travel in equal slices, whoever owns them
};

struct Plan {
  Manifest manifest;
  Topology topology;
  PlanOptions options;
  ShapeCosts costs;
  int64_t lower_bound_flops = 0;  // no plan's busiest GPU has less, with each matrix counted on its host
  int64_t lower_bound_work = 0;   // the same for work, under this plan's --share; 0 in version 1
  int64_t lower_bound_load = 0;   // and in the unit of Cost::load
  std::vector<Buffer> buffers;
  std::string hash;  // of the file that this was read from
  int version = 2;   // 1 balanced nominal FLOPs, and had no shared matrices. See version_of
  // From price_work.
  Settings settings;                                // all of them
  std::set<std::pair<int64_t, int64_t>> shareable;  // the shapes that have Muon's own cost

  Grid grid(const Buffer& buffer) const { return topology.grid(buffer.stage, buffer.expert_rank); }
  ShardedTensor sharded(const Buffer& buffer, int tensor) const {
    return {manifest.tensors[tensor], topology, options.split, buffer.expert_rank};
  }
  bool measured() const { return !costs.empty() && costs.begin()->second.nanoseconds > 0; }
  Cost cost(int tensor, const Matrix& matrix) const;
};

inline Ties find_ties(const Plan& plan) {
  return find_ties(plan.manifest, plan.topology, virtual_stages(plan.manifest, plan.topology));
}

/// The non-empty slices of a bucket of either kind.
std::vector<Slice> slices_of(const Plan& plan, const Buffer& buffer, const Bucket& bucket);
/// What `replica` owns of a bucket; possibly nothing.
Span slice_of(const Plan& plan, const Buffer& buffer, const Bucket& bucket, int replica);

/// A matrix with everything that the plan says about it. It points into the plan.
struct PlannedMatrix {
  const Buffer* buffer;
  int bucket;
  const Slot* slot;
  Matrix matrix;
  Task task;
  Cost cost;
};
void for_each_matrix(const Plan& plan, const std::function<void(const PlannedMatrix&)>& visit);

/// Bytes of state for each element that a rank owns in `buffer`: master weights and AdamW's moments.
int64_t slice_state_bytes(const Buffer& buffer, DType default_dtype);
/// Master weights and optimizer state on each GPU.
std::vector<int64_t> state_bytes(const Plan& plan, DType default_dtype);

/// Rejects a plan that breaks any rule on which the runtime relies.
void validate(const Plan& plan);

/// Of its file: 3 only if it uses anything that 2 lacks.
int version_of(const Plan& plan);

/// Parses, validates, and checks the hash.
Plan read_plan(const JsonDocument& document);
Plan load_plan(const std::string& path);
std::string write_plan(const Plan& plan);

}  // namespace canzona
