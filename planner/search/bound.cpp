#include "planner/search/bound.h"

#include <algorithm>

#include "planner/search/packings.h"

namespace canzona {
namespace {

/// For the items that lie whole on a host, as if there were no others.
int64_t hosted_bound(const Problem& problem) {
  const auto add_sizes = [&](const Unit& unit, std::vector<int64_t>& sizes) {
    if (problem.grid_of(unit).shards == 1) return add_free_sizes(problem, unit, sizes);
    for (const Item& item : problem.items_of(unit)) {
      if (item.sharing < 0 && item.spread == 0) sizes.push_back(item.load);
    }
  };
  std::vector<int64_t> all;
  std::vector<std::vector<int64_t>> by_grid(problem.grids.size());
  for (const Unit& unit : problem.units) add_sizes(unit, by_grid[unit.grid]);
  for (const std::vector<int64_t>& sizes : by_grid) all.insert(all.end(), sizes.begin(), sizes.end());
  int64_t bound = Packings(kPackingSteps / problem.budget_divisor).solve(all, problem.gpus).lower_bound;
  Packings packings(kPackingSteps / 4 / problem.budget_divisor);
  int64_t least_experts = kMaxCost;
  for (size_t g = 1; g < by_grid.size(); ++g) {
    const int gpus = problem.grids[g].replicas * problem.grids[g].shards;
    bound = std::max(bound, packings.solve(by_grid[g], gpus).lower_bound);
    least_experts =
        std::min(least_experts, std::accumulate(by_grid[g].begin(), by_grid[g].end(), int64_t{0}));
  }
  // Experts cannot leave their expert rank, and the dense matrices come on top of them on some such rank.
  if (const int ranks = count_of(by_grid) - 1; ranks > 1) {
    const int64_t dense =
        Packings(kPackingSteps / 4 / problem.budget_divisor).solve(by_grid[0], ranks).lower_bound;
    bound = std::max(bound, ceil_div(least_experts + dense, problem.gpus / ranks));
  }
  // Some owner has at least its share of the units of a kind, and only its own GPUs to spread them over.
  std::vector<std::vector<const Unit*>> by_kind(problem.kinds);
  for (const Unit& unit : problem.units) by_kind[unit.kind].push_back(&unit);
  for (const std::vector<const Unit*>& units : by_kind) {
    if (!problem.spreads(*units[0])) continue;
    const Grid& grid = problem.grid_of(*units[0]);
    std::vector<int64_t> sizes;
    for (int i = 0; i < ceil_div(count_of(units), grid.replicas); ++i) add_sizes(*units[i], sizes);
    bound = std::max(bound, packings.solve(sizes, grid.shards).lower_bound);
  }
  return bound;
}

/// The least that an item can put on its host, and on all GPUs together. Both are linear in the runs.
std::pair<int64_t, int64_t> least_loads(const Problem& problem, const Item& item) {
  int64_t on_host = item.spread > 0 ? item.spread : item.load;
  int64_t total = item.total;
  if (item.sharing < 0) return {on_host, total};
  const Sharing& sharing = problem.sharings[item.sharing];
  for (const Runs* runs : {&problem.runs.front(), &problem.runs.back()}) {
    const int64_t core = runs->core_weight() * sharing.cube;
    on_host = std::min(on_host, core + runs->count() * sharing.least);
    total = std::min(total, core + runs->count() * sharing.total);
  }
  return {on_host, total};
}

/// An owner's load is at best level over its GPUs.
int64_t level_bound(const Problem& problem) {
  std::vector<std::vector<int64_t>> by_grid(problem.grids.size());
  int64_t bound = 0;
  int64_t all = 0;
  for (const Unit& unit : problem.units) {
    int64_t& size = by_grid[unit.grid].emplace_back();
    for (const Item& item : problem.items_of(unit)) {
      const auto [on_host, total] = least_loads(problem, item);
      bound = std::max(bound, on_host);
      size += total;
      all += total;
    }
    if (size == 0) by_grid[unit.grid].pop_back();
  }
  Packings packings(kPackingSteps / 32 / problem.budget_divisor);
  for (size_t g = 0; g < by_grid.size(); ++g) {
    const Grid& grid = problem.grids[g];
    bound = std::max(bound, ceil_div(packings.solve(by_grid[g], grid.replicas).lower_bound, grid.shards));
  }
  return std::max(bound, ceil_div(all, problem.gpus));
}

}  // namespace

int64_t lower_bound(const Problem& problem) {
  return std::max(hosted_bound(problem), problem.has_spread() ? level_bound(problem) : 0);
}

}  // namespace canzona
