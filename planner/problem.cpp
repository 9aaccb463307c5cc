#include "planner/problem.h"

#include <algorithm>
#include <map>
#include <utility>

#include "planner/cost_model.h"
#include "schemas/step.h"
#include "schemas/work.h"

namespace canzona {
namespace {

/// Whether a new unit may start at matrices[i].
bool starts_unit(const std::vector<Matrix>& matrices, size_t i, Grain grain, bool equal_parts) {
  if (i == 0) return true;
  if (matrices[i].extent == matrices[i - 1].extent) return false;
  return matrices[i].part == 0 || grain == Grain::kAnyCut || (grain == Grain::kEqualParts && equal_parts);
}

/// A tensor's matrices as items.
struct Grouping {
  std::vector<Matrix> matrices;
  std::vector<int> item;   // of each matrix, from 0
  std::vector<int> shard;  // that updates a head where it lies, or -1

  explicit Grouping(const ShardedTensor& sharded, int shards) : matrices(sharded.matrices()) {
    int items = 0;
    int heads = -1;  // the item of the heads in the current extent
    for (size_t i = 0; i < matrices.size(); ++i) {
      const bool may_stay = matrices[i].may_stay() && sharded.ways() == shards;
      shard.push_back(may_stay ? sharded.holder(matrices[i]) : -1);
      if (i > 0 && matrices[i].extent != matrices[i - 1].extent) heads = -1;
      if (shard[i] >= 0 && heads < 0) heads = items++;
      item.push_back(shard[i] >= 0 ? heads : items++);
    }
  }
};

using KnownForms = std::map<std::vector<Form>, int>;

class SlotReader {
 public:
  SlotReader(Problem& problem, KnownForms& known, const Plan& plan, const Buffer& buffer, const Slot& slot,
             bool in_work)
      : problem_(problem),
        known_(known),
        plan_(plan),
        buffer_(buffer),
        slot_(slot),
        in_work_(in_work),
        shards_(plan.grid(buffer).shards),
        sharded_(plan.sharded(buffer, slot.tensor)),
        grouping_(sharded_, shards_) {}

  void add(Unit unit, Grain grain) {
    const std::vector<Matrix>& matrices = grouping_.matrices;
    const bool equal_parts = std::ranges::all_of(
        matrices, [&](const Matrix& m) { return m.rows == matrices[0].rows && !m.may_stay(); });
    const int first = count_of(problem_.items);
    for (size_t i = 0; i < matrices.size(); ++i) {
      const Matrix& matrix = matrices[i];
      if (starts_unit(matrices, i, grain, equal_parts)) {
        unit.first = count_of(problem_.items);
        unit.offset = slot_.offset + matrix.extent.begin;
        problem_.units.push_back(unit);
      }
      Unit& open = problem_.units.back();
      open.numel = slot_.offset + matrix.extent.end - open.offset;
      const int64_t padded = i + 1 == matrices.size()
                                 ? round_up(open.offset + open.numel, kTensorAlignment) - open.offset
                                 : open.numel;
      if (i == 0) open.elementwise_numel = sharded_.elementwise_numel(0);
      open.master_bytes =
          padded * slice_state_bytes(buffer_, plan_.options.dtype) + 8 * open.elementwise_numel;
      if (first + grouping_.item[i] < count_of(problem_.items)) continue;
      ++open.count;
      problem_.items.push_back(grouping_.shard[i] < 0 ? matrix_item(matrix) : heads_item(grouping_.item[i]));
      problem_.items.back().unit = count_of(problem_.units) - 1;
    }
  }

 private:
  Cost cost_of(const Matrix& matrix) const {
    Cost cost = plan_.cost(slot_.tensor, matrix);
    if (in_work_) cost.load = cost.work;
    return cost;
  }

  Form form_of(const Matrix& matrix, int shard) const {
    Form form{.rows = matrix.rows, .cols = matrix.cols, .shard = shard};
    // A matrix of a stack that the shards divide in two ways is taken to lie on all of them.
    form.ways = sharded_.splits_stack() ? shards_ : sharded_.ways();
    const bool is_piece = matrix.tile >= 0 || matrix.shard >= 0;
    form.cut = is_piece ? Axis::kNone : sharded_.cut_axis();
    if (form.cut != Axis::kNone && shard < 0) form.length = sharded_.held_length(matrix, 0);
    if (buffer_.dtype.value_or(plan_.options.dtype) == DType::kBf16 &&
        plan_.options.gradient_dtype == DType::kBf16) {
      form.in_one_piece = false;
    } else if (plan_.manifest.tensors[slot_.tensor].fused || is_piece) {
      const Region held = sharded_.shard_region(std::max(0, shard >= 0 ? shard : sharded_.holder(matrix)));
      const std::vector<Overlap> parts = overlaps(held, sharded_.matrix_region(matrix));
      form.in_one_piece = parts.empty() || lie_in_one_piece(parts, total_size(held.cols), parts[0].cols);
    }
    form.is_opaque = has_given_cost(plan_, slot_.tensor, matrix);
    if (!form.is_opaque) return form;
    form.load = cost_of(matrix).load;
    form.flops = cost_of(matrix).work;
    return form;
  }

  int index_of(std::vector<Form> forms) {
    const auto [entry, fresh] = known_.try_emplace(std::move(forms), count_of(problem_.forms));
    if (fresh) problem_.forms.push_back(entry->first);
    return entry->second;
  }

  Item matrix_item(const Matrix& matrix) {
    const Cost cost = cost_of(matrix);
    const int64_t bytes = received_bytes(matrix);
    Item item{.load = cost.load,
              .flops = cost.flops,
              .bytes = bytes,
              .state_bytes = cost.state_bytes,
              .total = cost.load};
    const auto [known, fresh] = forms_by_part_.try_emplace({matrix.part, matrix.rows, matrix.cols});
    if (fresh) known->second = index_of({form_of(matrix, -1)});
    item.forms = known->second;
    if (shards_ == 1) return item;
    const int ways = sharded_.ways();
    item.moved_bytes = sharded_.splits_stack() ? bytes : bytes / ways * (shards_ - 1);
    if (sharded_.splits_stack() || (matrix.tile >= 0 && ways == shards_))
      item.holder = sharded_.holder(matrix);
    if (plan_.options.share != Share::kNever && can_share(plan_, buffer_, slot_.tensor, sharded_, matrix))
      item.sharing = sharing_of(matrix, cost);
    return item;
  }

  int sharing_of(const Matrix& matrix, const Cost& cost) {
    if (matrix.stack > grouping_.matrices[0].stack) return by_part_[matrix.part];
    const int64_t s = std::min(matrix.rows, matrix.cols);
    Sharing sharing{.side = s, .cube = load_of(cost, s * s * s), .least = kMaxCost};
    for (int shard = 0; shard < shards_; ++shard) {
      const int64_t length = sharded_.held_length(matrix, shard);
      const int64_t load = load_of(cost, problem_.runs[0].long_weight() * s * s * length);
      sharing.most = std::max(sharing.most, load);
      sharing.least = std::min(sharing.least, load);
      sharing.total += load;
      sharing.state_bytes =
          std::max(sharing.state_bytes, shared_state_bytes(plan_, matrix, sharded_.cut_axis(), length, true));
    }
    std::vector<Sharing>& known = problem_.sharings;
    const auto index = static_cast<int>(std::ranges::find(known, sharing) - known.begin());
    if (index == count_of(known)) known.push_back(sharing);
    return by_part_[matrix.part] = index;
  }

  /// Its host does next to nothing, unless it is the only shard.
  Item heads_item(int number) {
    std::map<std::tuple<int, int, int64_t>, Form> forms;  // by shard, part and size
    std::vector<Cost> held(shards_);
    Item item{.load = 1, .bytes = 1};
    for (size_t i = 0; i < grouping_.matrices.size(); ++i) {
      if (grouping_.item[i] != number) continue;
      const Cost cost = cost_of(grouping_.matrices[i]);
      Cost& sum = held[grouping_.shard[i]];
      item.flops = std::max(item.flops, sum.flops += cost.flops);
      item.spread = std::max(item.spread, sum.load += cost.load);
      item.spread_bytes = std::max(item.spread_bytes, sum.state_bytes += cost.state_bytes);
      item.total += cost.load;
      const std::tuple key(grouping_.shard[i], grouping_.matrices[i].part, grouping_.matrices[i].numel());
      const auto form = forms.find(key);
      if (form == forms.end()) {
        forms[key] = form_of(grouping_.matrices[i], grouping_.shard[i]);
      } else {
        ++form->second.count;
      }
    }
    std::vector<Form> listed;
    listed.reserve(forms.size());
    for (const auto& [key, form] : forms) listed.push_back(form);
    item.forms = index_of(std::move(listed));
    if (shards_ > 1) return item;
    item.load = std::exchange(item.spread, 0);
    item.state_bytes = std::exchange(item.spread_bytes, 0);
    return item;
  }

  Problem& problem_;
  KnownForms& known_;
  const Plan& plan_;
  const Buffer& buffer_;
  const Slot& slot_;
  bool in_work_;
  int shards_;
  ShardedTensor sharded_;
  Grouping grouping_;
  std::map<int, int> by_part_;                           // the matrices of a stack are shared alike
  std::map<std::array<int64_t, 3>, int> forms_by_part_;  // and by shape
};

/// Calls visit(task, item, grid, shard) for each matrix of a stage. `shard` is -1, or holds a head that stays
/// there.
template <class AnyPlan, class Visit>
void for_each_task(AnyPlan& plan, int stage, const Visit& visit) {
  int items = 0;
  for (auto& buffer : plan.buffers) {
    if (buffer.stage != stage) continue;
    const Grid grid = plan.grid(buffer);
    for (auto& bucket : buffer.buckets) {
      for (auto& slot : bucket.slots) {
        const Split& split = plan.options.split;
        if (!(split.heads || split.shards) || slot.tasks.empty() ||
            !plan.sharded(buffer, slot.tensor).has_held_matrices()) {
          for (auto& task : slot.tasks) visit(task, items++, grid, -1);
          continue;
        }
        const Grouping grouping(plan.sharded(buffer, slot.tensor), grid.shards);
        for (size_t i = 0; i < slot.tasks.size(); ++i)
          visit(slot.tasks[i], items + grouping.item[i], grid, grouping.shard[i]);
        items += std::ranges::max(grouping.item) + 1;
      }
    }
  }
}

/// Each GPU's sum of `on_host` over the items that it hosts, and of `on_each` over those of its owners.
std::vector<int64_t> add_up(const Problem& problem, const Assignment& assignment, int64_t Item::* on_host,
                            int64_t Item::* on_each, bool with_masters) {
  // What lies on all of an owner's GPUs is added as a difference, and then the running sum is taken.
  std::vector<int64_t> sums(problem.gpus);
  std::vector<int64_t> change(problem.gpus + 1);
  for (const Unit& unit : problem.units) {
    int64_t each = with_masters ? unit.master_bytes : 0;
    const auto add = [&](const Item& item, int gpu) {
      sums[gpu] += item.*on_host;
      each += item.*on_each;
    };
    for (int i = unit.first; i < unit.first + unit.count; ++i) {
      const Task task = assignment[i];
      if (task.shared()) {
        add(problem.priced(problem.items[i], task.runs), task.gpu);
      } else {
        add(problem.items[i], task.gpu);
      }
    }
    if (each == 0) continue;
    const Grid& grid = problem.grid_of(unit);
    const int first = grid.gpu(grid.replica_of(assignment[unit.first].gpu), 0);
    change[first] += each;
    change[first + grid.shards] -= each;
  }
  int64_t running = 0;
  for (int gpu = 0; gpu < problem.gpus; ++gpu) sums[gpu] += running += change[gpu];
  return sums;
}

Arithmetic arithmetic_of(const Plan& plan) {
  const bool gpu = plan.options.processor == Processor::kGpu;
  if (plan.options.optimizer == "muon") {
    const Runs runs = Runs::shared(plan.settings, plan.options.processor);
    return runs.tf32 ? Arithmetic::kTf32
                     : (runs.precision == Precision::kFp32 ? Arithmetic::kFp32 : Arithmetic::kHalf);
  }
  if (!plan.settings.contains("precision")) return Arithmetic::kHalf;
  return gpu && word_of(plan.settings, "precision") == "tf32" ? Arithmetic::kTf32 : Arithmetic::kFp32;
}

void name_kinds(Problem& problem) {
  std::map<std::vector<int64_t>, int> kinds;
  std::vector<int64_t> key;
  std::vector<int64_t> masters(problem.units.size());
  for (Unit& unit : problem.units) {
    key = {unit.grid, unit.numel, unit.master_bytes > 0 ? 1 : 0, unit.elementwise_numel};
    for (const Item& item : problem.items_of(unit))
      key.insert(key.end(), {item.load, item.bytes, item.state_bytes, item.spread, item.sharing});
    unit.kind = kinds.try_emplace(key, count_of(kinds)).first->second;
    masters[unit.kind] = std::max(masters[unit.kind], unit.master_bytes);
  }
  // Units of a kind differ at most in padding. Each counts the most, so that exchanging them breaks no limit.
  for (Unit& unit : problem.units) unit.master_bytes = masters[unit.kind];
  problem.kinds = count_of(kinds);
}

}  // namespace

int64_t Problem::load_of(const Unit& unit) const {
  int64_t total = 0;
  for (const Item& item : items_of(unit)) total += item.load;
  return total;
}

bool Problem::has_spread() const {
  return std::ranges::any_of(items, [](const Item& item) { return item.sharing >= 0 || item.spread > 0; });
}

Item Problem::priced(Item item, int run_count) const {
  if (run_count == 0 || item.sharing < 0) return item;
  const Sharing& sharing = sharings[item.sharing];
  item.load = std::max<int64_t>(1, in_runs(run_count).core_weight() * sharing.cube);
  item.spread = run_count * sharing.most;
  item.total = item.load + run_count * sharing.total;
  item.state_bytes = item.moved_bytes = 0;
  item.spread_bytes = sharing.state_bytes;
  // Every rank has room for the triangles of all hosts.
  const double triangles = run_bytes(sharing.side, runs[0].precision) * host_group;
  item.bytes =
      std::max(item.bytes, static_cast<int64_t>(std::min(triangles, static_cast<double>(cap_bytes))));
  return item;
}

bool has_given_cost(const Plan& plan, int tensor, const Matrix& matrix) {
  if (plan.measured() || plan.manifest.tensors[tensor].cost) return true;
  if (plan.options.optimizer == "muon") return !plan.shareable.contains({matrix.rows, matrix.cols});
  const CostModel model = cost_model(plan.options.optimizer, plan.settings);
  return !model || model(matrix.rows, matrix.cols).flops != plan.cost(tensor, matrix).flops;
}

Problem empty_problem(const Plan& plan, int stage) {
  const Topology& topology = plan.topology;
  Problem problem{
      .gpus = topology.stage_size(),
      .host_group = topology.host_group_size(),
      .cap_bytes = plan.options.micro_group_bytes,
      .budget_divisor = std::max(1, topology.pp / 8),
      .optimizer = plan.options.optimizer,
      .settings = plan.settings,
      .processor = plan.options.processor,
      .arithmetic = arithmetic_of(plan),
      .hardware = plan.options.hardware,
      .gradient_bytes =
          plan.options.dtype == DType::kBf16 && plan.options.gradient_dtype == DType::kBf16 ? 2.0 : 4.0,
      .first_rank = stage * topology.stage_size(),
      .world = topology.world(),
      .tensors = count_of(plan.manifest.tensors)};
  problem.load_per_second = plan.measured() ? 1e9 : flops_per_second(problem.hardware, problem.arithmetic);
  while (plan.options.optimizer == "muon" &&
         (problem.runs.empty() || problem.runs.back().count() < problem.runs.back().steps)) {
    const int at_least = problem.runs.empty() ? 1 : problem.runs.back().count() + 1;
    problem.runs.push_back(Runs::shared(plan.settings, plan.options.processor, at_least));
  }
  return problem;
}

Problem make_problem(const Plan& plan, int stage, Grain grain, bool in_work) {
  const Topology& topology = plan.topology;
  Problem problem = empty_problem(plan, stage);
  if (in_work) problem.load_per_second = flops_per_second(problem.hardware, problem.arithmetic);
  problem.fixed_bytes.resize(problem.gpus);
  problem.elementwise_numel.resize(problem.gpus);
  KnownForms known;
  for (int rank = kDense; rank < topology.ep; ++rank) problem.grids.push_back(topology.grid(0, rank));
  Unit position;
  for (const Buffer& buffer : plan.buffers) {
    if (buffer.stage != stage) continue;
    position.grid = topology.ep == 1 && topology.etp == topology.tp ? 0 : buffer.expert_rank - kDense;
    const Grid& grid = problem.grids[position.grid];
    int64_t even_numel = 0;
    for (const Bucket& bucket : buffer.buckets) {
      if (buffer.update == Update::kElementwise) {
        even_numel += bucket.numel / grid.replicas;
        continue;
      }
      for (const Slot& slot : bucket.slots) {
        SlotReader(problem, known, plan, buffer, slot, in_work).add(position, grain);
        ++position.slot;
      }
      ++position.bucket;
    }
    for (int i = 0; i < grid.replicas * grid.shards; ++i) {
      const int gpu = grid.gpu(i / grid.shards, i % grid.shards);
      problem.elementwise_numel[gpu] += even_numel;
      problem.fixed_bytes[gpu] += even_numel * slice_state_bytes(buffer, plan.options.dtype);
    }
  }
  name_kinds(problem);
  return problem;
}

Problem in_nominal_flops(Problem problem) {
  for (Item& item : problem.items) {
    item.load = item.total = item.flops;
    item.spread = 0;
  }
  return all_hosted(std::move(problem));
}

Problem all_hosted(Problem problem) {
  for (Item& item : problem.items) item.sharing = -1;
  return problem;
}

Problem as_priced(Problem problem, const Assignment& assignment) {
  for (size_t i = 0; i < assignment.size(); ++i) {
    problem.items[i] = problem.priced(problem.items[i], assignment[i].runs);
    problem.items[i].sharing = -1;
  }
  return problem;
}

void store_assignment(Plan& plan, int stage, const Assignment& assignment) {
  for_each_task(plan, stage, [&](Task& task, int item, const Grid& grid, int shard) {
    task = assignment[item];
    task.gpu += stage * plan.topology.stage_size();
    if (shard >= 0) task.gpu = grid.gpu(grid.replica_of(task.gpu), shard);
  });
}

Assignment stored_assignment(const Plan& plan, int stage) {
  Assignment assignment;
  for_each_task(plan, stage, [&](Task task, int item, const Grid& /*grid*/, int /*shard*/) {
    task.gpu -= stage * plan.topology.stage_size();
    if (item == count_of(assignment)) assignment.push_back(task);
  });
  return assignment;
}

std::vector<std::span<const Unit>> buckets_of(const Problem& problem) {
  std::vector<std::span<const Unit>> buckets;
  for (auto first = problem.units.begin(); first != problem.units.end();) {
    const auto last =
        std::find_if(first, problem.units.end(), [&](const Unit& u) { return u.bucket != first->bucket; });
    buckets.emplace_back(first, last);
    first = last;
  }
  return buckets;
}

std::vector<int64_t> gpu_loads(const Problem& problem, const Assignment& assignment) {
  return add_up(problem, assignment, &Item::load, &Item::spread, false);
}

std::vector<int64_t> gpu_state_bytes(const Problem& problem, const Assignment& assignment) {
  std::vector<int64_t> bytes = add_up(problem, assignment, &Item::state_bytes, &Item::spread_bytes, true);
  std::ranges::transform(bytes, problem.fixed_bytes, bytes.begin(), std::plus());
  return bytes;
}

Score score(const Problem& problem, const Assignment& assignment) {
  std::vector<std::vector<int64_t>> round_loads(problem.gpus);
  std::vector<int64_t> spread(problem.gpus / problem.host_group);
  for (size_t i = 0; i < assignment.size(); ++i) {
    const auto [gpu, micro_group, runs] = assignment[i];
    const Item item = problem.priced(problem.items[i], runs);
    std::vector<int64_t>& rounds = round_loads[gpu];
    rounds.resize(std::max(count_of(rounds), micro_group + 1));
    rounds[micro_group] += item.load;
    if (item.spread > 0) spread[gpu / problem.host_group] += item.spread;
  }
  const std::vector<int64_t> bytes = gpu_state_bytes(problem, assignment);
  Score result{.busiest = std::ranges::max(gpu_loads(problem, assignment)),
               .peak_bytes = std::ranges::max(bytes)};
  std::vector<int64_t> longest;
  for (int first = 0; first < problem.gpus; first += problem.host_group) {
    longest.clear();
    int64_t group_bytes = 0;
    for (int gpu = first; gpu < first + problem.host_group; ++gpu) {
      longest.resize(std::max(longest.size(), round_loads[gpu].size()));
      for (size_t r = 0; r < round_loads[gpu].size(); ++r)
        longest[r] = std::max(longest[r], round_loads[gpu][r]);
      group_bytes += bytes[gpu];
    }
    result.path = std::max(
        result.path, std::accumulate(longest.begin(), longest.end(), spread[first / problem.host_group]));
    result.group_peak_bytes = std::max(result.group_peak_bytes, group_bytes);
  }
  return result;
}

}  // namespace canzona
