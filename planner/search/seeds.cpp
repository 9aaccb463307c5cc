#include "planner/search/seeds.h"

#include <algorithm>
#include <map>
#include <queue>

#include "planner/search/packings.h"

namespace canzona {
namespace {

constexpr int kUnplaced = -1;

/// Finds the lightest of some places whose loads only grow, by refreshing stale entries as they surface.
class Lightest {
 public:
  void add(int place) { heap_.emplace(0, count_of(heap_), place); }
  bool empty() const { return heap_.empty(); }
  template <class LoadOf>
  int find(const LoadOf& load_of) {
    while (true) {
      const auto [load, order, place] = heap_.top();
      if (load == load_of(place)) return place;
      heap_.pop();
      heap_.emplace(load_of(place), order, place);
    }
  }

 private:
  using Entry = std::tuple<int64_t, int, int>;
  std::priority_queue<Entry, std::vector<Entry>, std::greater<>> heap_;
};

int largest_item(const Problem& problem, const Unit& unit) {
  const std::span<const Item> items = problem.items_of(unit);
  return unit.first + static_cast<int>(std::ranges::max_element(items, {}, &Item::load) - items.begin());
}

/// Places the items that an assignment leaves unplaced. A unit with a placed item keeps that owner.
class GreedyPlacer {
 public:
  GreedyPlacer(const Problem& problem, Assignment start)
      : problem_(problem),
        assignment_(std::move(start)),
        loads_(problem.gpus),
        promised_(problem.gpus / problem.host_group),
        grid_loads_(problem.grids.size()),
        owner_(problem.units.size(), kUnplaced),
        gpus_of_grid_(problem.grids.size()),
        owners_of_grid_(problem.grids.size()) {
    for (int g = 0; g < count_of(problem.grids); ++g) {
      const Grid& grid = problem.grids[g];
      for (int i = 0; i < grid.replicas * grid.shards; ++i)
        gpus_of_grid_[g].add(grid.gpu(i % grid.replicas, i / grid.replicas));
      for (int replica = 0; replica < grid.replicas && grid.shards > 1; ++replica)
        owners_of_grid_[g].add(grid.gpu(replica, 0));
      if (g > 0 && problem.grids.size() > 2) expert_grids_.add(g);
    }
    for (const Unit& unit : problem.units) grid_loads_[unit.grid] += problem.load_of(unit);
  }

  Assignment complete() {
    std::vector<std::pair<int64_t, int>> waiting;
    for (int i = 0; i < count_of(assignment_); ++i) {
      const Unit& unit = problem_.units[problem_.items[i].unit];
      if (assignment_[i].gpu == kUnplaced) {
        waiting.emplace_back(problem_.spreads(unit) ? -problem_.items[i].load : -problem_.load_of(unit), i);
      } else {
        place(i, assignment_[i].gpu);
      }
    }
    std::ranges::sort(waiting);
    for (const auto& [order, item] : waiting) place(item, choose(problem_.items[item].unit));
    return std::move(assignment_);
  }

 private:
  /// Experts cannot leave their expert rank's GPUs, so dense matrices must level the expert ranks too.
  bool levels_experts(const Unit& unit) const { return unit.grid == 0 && !expert_grids_.empty(); }

  int choose(int u) {
    const Unit& unit = problem_.units[u];
    const Grid& grid = problem_.grid_of(unit);
    const auto gpu_load = [&](int gpu) { return loads_[gpu]; };
    int owner = owner_[u];
    if (owner == kUnplaced) {
      if (levels_experts(unit))
        return gpus_of_grid_[expert_grids_.find([&](int g) { return grid_loads_[g]; })].find(gpu_load);
      if (!problem_.spreads(unit)) return gpus_of_grid_[unit.grid].find(gpu_load);
      owner = grid.replica_of(
          owners_of_grid_[unit.grid].find([&](int gpu) { return promised_[gpu / problem_.host_group]; }));
    }
    Lightest& hosts = gpus_of_owner_[{unit.grid, owner}];
    for (int shard = hosts.empty() ? 0 : grid.shards; shard < grid.shards; ++shard)
      hosts.add(grid.gpu(owner, shard));
    return levels_experts(unit)
               ? hosts.find([&](int gpu) { return grid_loads_[problem_.expert_grid_of(gpu)] + loads_[gpu]; })
               : hosts.find(gpu_load);
  }

  void place(int i, int gpu) {
    const Item& item = problem_.items[i];
    const Unit& unit = problem_.units[item.unit];
    if (owner_[item.unit] == kUnplaced) promised_[gpu / problem_.host_group] += problem_.load_of(unit);
    owner_[item.unit] = problem_.grid_of(unit).replica_of(gpu);
    if (unit.grid == 0) grid_loads_[problem_.expert_grid_of(gpu)] += item.load;
    loads_[gpu] += item.load;
    assignment_[i].gpu = gpu;
  }

  const Problem& problem_;
  Assignment assignment_;
  std::vector<int64_t> loads_;
  std::vector<int64_t> promised_;  // to each host group, placed or not
  std::vector<int64_t>
      grid_loads_;  // of each expert rank: all its experts, and the dense matrices placed so far
  std::vector<int> owner_;
  std::vector<Lightest> gpus_of_grid_;
  std::vector<Lightest> owners_of_grid_;
  std::map<std::pair<int, int>, Lightest> gpus_of_owner_;
  Lightest expert_grids_;
};

/// For each bin of a packing, its position when bins with the same contents stand together.
std::vector<int> order_by_contents(const Packing& packing, const std::vector<int64_t>& sizes, int bins) {
  std::vector<std::pair<std::vector<int64_t>, int>> contents(bins);
  for (size_t i = 0; i < sizes.size(); ++i) contents[packing.bin[i]].first.push_back(sizes[i]);
  for (int bin = 0; bin < bins; ++bin) {
    std::ranges::sort(contents[bin].first, std::greater());
    contents[bin].second = bin;
  }
  std::ranges::sort(contents, std::greater());
  std::vector<int> position(bins);
  for (int i = 0; i < bins; ++i) position[contents[i].second] = i;
  return position;
}

}  // namespace

Assignment greedy_seed(const Problem& problem) {
  return GreedyPlacer(problem, Assignment(problem.items.size(), {kUnplaced, 0})).complete();
}

Assignment free_seed(const Problem& problem, bool mixed) {
  std::vector<int64_t> sizes;
  for (const Unit& unit : problem.units) add_free_sizes(problem, unit, sizes);
  Budget budget(kPackingSteps / problem.budget_divisor);
  const Packing packing = minimise_makespan(sizes, problem.gpus, budget);
  const std::vector<int> position = order_by_contents(packing, sizes, problem.gpus);
  const Grid& grid = problem.grids[0];

  Assignment assignment(problem.items.size(), {kUnplaced, 0});
  int first_size = 0;
  for (const Unit& unit : problem.units) {
    const int anchor = problem.spreads(unit) ? largest_item(problem, unit) : unit.first;
    const int at = position[packing.bin[first_size + anchor - unit.first]];
    const int gpu = mixed ? grid.gpu(at % grid.replicas, at / grid.replicas) : at;
    std::fill_n(assignment.begin() + anchor, problem.spreads(unit) ? 1 : unit.count, Task{gpu, 0});
    first_size += problem.spreads(unit) ? unit.count : 1;
  }
  return GreedyPlacer(problem, std::move(assignment)).complete();
}

Assignment whole_unit_seed(const Problem& problem, const Assignment& start) {
  std::vector<std::vector<std::pair<int64_t, int>>> held(problem.grids.size());
  for (int u = 0; u < count_of(problem.units); ++u) {
    const int gpu = start[largest_item(problem, problem.units[u])].gpu;
    held[problem.expert_grid_of(gpu)].emplace_back(-problem.load_of(problem.units[u]), u);
  }
  Assignment assignment(problem.items.size());
  Packings packings(kPackingSteps / problem.budget_divisor);
  for (size_t g = 1; g < held.size(); ++g) {
    std::ranges::sort(held[g]);
    std::vector<int64_t> sizes;
    for (const auto& [negated, u] : held[g]) sizes.push_back(-negated);
    const Grid& grid = problem.grids[g];
    const Packing& packing = packings.solve(sizes, grid.replicas * grid.shards);
    const std::vector<int> position = order_by_contents(packing, sizes, grid.replicas * grid.shards);
    for (size_t i = 0; i < sizes.size(); ++i) {
      const Unit& unit = problem.units[held[g][i].second];
      const int at = position[packing.bin[i]];
      std::fill_n(assignment.begin() + unit.first, unit.count,
                  Task{grid.gpu(at / grid.shards, at % grid.shards), 0});
    }
  }
  return assignment;
}

}  // namespace canzona
