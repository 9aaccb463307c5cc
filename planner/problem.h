#pragma once

// One pipeline stage as a scheduling problem. A strategy is a pure function from a Problem to an Assignment.

#include <span>
#include <vector>

#include "schemas/plan.h"
#include "schemas/prices.h"

namespace canzona {

/// Equal matrices of an item, as far as their price goes.
struct Form {
  int64_t rows = 0;
  int64_t cols = 0;
  int count = 1;
  int shard = -1;  // that updates these heads where they lie
  int ways = 1;    // into which the shards cut each
  Axis cut = Axis::kNone;
  int64_t length = 0;        // along that, on the largest shard
  bool in_one_piece = true;  // a shard's part of it, in an fp32 gradient buffer
  bool is_opaque = false;    // only its cost is known:
  int64_t load = 0;
  int64_t flops = 0;
  auto operator<=>(const Form&) const = default;
};

/// A matrix, or all the heads or TP shards of a tensor that are updated where they lie. Its figures are for
/// when it is hosted.
struct Item {
  int64_t load = 0;  // on its host: work, or nanoseconds under a measured cost table
  int64_t flops = 0;
  int64_t bytes = 0;  // that count against its host's cap
  int64_t state_bytes = 0;
  int unit = 0;
  int64_t spread = 0;        // load on each of its owner's GPUs, taken as that on the busiest
  int64_t spread_bytes = 0;  // state, likewise
  int64_t total = 0;         // load on all GPUs together
  int64_t moved_bytes = 0;   // between its host and the other shards, each way
  int holder = -1;           // the shard on which it would move none
  int sharing = -1;          // its index in Problem::sharings, if it can be shared
  int forms = 0;             // its index in Problem::forms
};

/// What a matrix costs when it is shared.
struct Sharing {
  int64_t side = 0;         // the short one
  int64_t cube = 0;         // the load of side^3
  int64_t most = 0;         // the load of one run's long products on the largest shard,
  int64_t least = 0;        // on the smallest,
  int64_t total = 0;        // and on all
  int64_t state_bytes = 0;  // on the largest shard
  auto operator<=>(const Sharing&) const = default;
};

/// Consecutive items that no cut can separate, so their hosts are GPUs of one owner.
struct Unit {
  int first = 0;
  int count = 0;
  int grid = 0;
  int bucket = 0;  // units of a bucket are consecutive, and in backward order
  int slot = 0;    // likewise of a tensor
  int kind = 0;    // units of one kind are interchangeable
  int64_t offset = 0;
  int64_t numel = 0;              // on each of the owner's GPUs
  int64_t master_bytes = 0;       // likewise, with the moments of
  int64_t elementwise_numel = 0;  // its parts that get AdamW
};

/// GPUs are numbered from the stage's first.
struct Problem {
  int gpus = 0;
  int host_group = 1;
  int64_t cap_bytes = 0;
  std::vector<Grid>
      grids;  // the dense one, which experts on the same GPUs share, then one for each expert rank
  std::vector<Item> items;
  std::vector<Unit> units;
  int kinds = 0;
  int budget_divisor = 1;  // divides the search budgets, so that many stages do not multiply the work
  std::vector<int64_t> fixed_bytes;  // state on each GPU that no choice changes
  std::vector<Sharing> sharings;
  std::vector<Runs> runs;  // the ways to run a shared matrix, from the fewest runs to one for each iteration

  // What only the estimate of a step needs.
  std::vector<std::vector<Form>> forms;
  std::vector<int64_t> elementwise_numel;  // on each GPU
  std::string optimizer;
  Settings settings;
  Processor processor = Processor::kGpu;
  Arithmetic arithmetic = Arithmetic::kHalf;
  Hardware hardware;
  double gradient_bytes = 4;  // of an element
  double load_per_second = 1;
  int first_rank = 0;
  int world = 1;
  int tensors = 0;  // of the whole model

  /// Of the host group that starts at GPU `first`.
  Links links(int first) const { return {hardware, first_rank + first, 1, host_group, true}; }
  const Runs& in_runs(int count) const { return runs[count - runs[0].count()]; }
  /// The item's figures if it is shared in so many runs; for 0, as they are.
  Item priced(Item item, int run_count) const;
  const Grid& grid_of(const Unit& unit) const { return grids[unit.grid]; }
  std::span<const Item> items_of(const Unit& unit) const {
    return std::span(items).subspan(unit.first, unit.count);
  }
  int64_t load_of(const Unit& unit) const;
  int expert_grid_of(int gpu) const { return 1 + gpu % grids[1].stride / grids[1].shards; }
  /// Whether the unit's items can have different hosts.
  bool spreads(const Unit& unit) const { return unit.count > 1 && grid_of(unit).shards > 1; }
  /// Whether any item can put load on all the GPUs of its owner.
  bool has_spread() const;
  bool is_dense() const { return units.back().grid == 0; }
};

/// A task for each item.
using Assignment = std::vector<Task>;

/// How finely tensors are divided among owners. The items, and their order, are the same in all.
enum class Grain {
  kStack,       // between the matrices of a stack
  kEqualParts,  // also between contiguous parts of equal shape, such as gate and up
  kAnyCut,      // wherever a plan may be cut; for lower bounds
};

/// With no items yet.
Problem empty_problem(const Plan& plan, int stage);
/// `in_work` takes executed FLOPs for the load, though the plan has measured costs.
Problem make_problem(const Plan& plan, int stage, Grain grain, bool in_work = false);
/// The same as the paper sees it: nominal FLOPs for the load, and nothing shared.
Problem in_nominal_flops(Problem problem);
/// With nothing shared.
Problem all_hosted(Problem problem);
/// With each item priced for its task, and nothing left to share.
Problem as_priced(Problem problem, const Assignment& assignment);
void store_assignment(Plan& plan, int stage, const Assignment& assignment);
Assignment stored_assignment(const Plan& plan, int stage);

/// Whether a matrix's cost was measured or given, so that nothing is known of its launches.
bool has_given_cost(const Plan& plan, int tensor, const Matrix& matrix);

/// The units of each bucket.
std::vector<std::span<const Unit>> buckets_of(const Problem& problem);

std::vector<int64_t> gpu_loads(const Problem& problem, const Assignment& assignment);
std::vector<int64_t> gpu_state_bytes(const Problem& problem, const Assignment& assignment);

struct Score {
  int64_t busiest = 0;
  int64_t path = 0;              // the critical path
  int64_t peak_bytes = 0;        // of state on one GPU
  int64_t group_peak_bytes = 0;  // in one host group
};
Score score(const Problem& problem, const Assignment& assignment);

struct Candidate {
  Assignment tasks;
  Score score;
};

}  // namespace canzona
