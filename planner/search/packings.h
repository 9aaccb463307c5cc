#pragma once

#include <map>

#include "planner/problem.h"
#include "planner/search/makespan.h"

namespace canzona {

constexpr int64_t kPackingSteps = 3'000'000;

/// Solves each distinct packing once: expert ranks usually hold the same shapes.
class Packings {
 public:
  explicit Packings(int64_t steps) : budget_(steps) {}
  const Packing& solve(const std::vector<int64_t>& sizes, int bins) {
    const auto [entry, fresh] = solved_.try_emplace({bins, sizes});
    if (fresh) entry->second = minimise_makespan(sizes, bins, budget_);
    return entry->second;
  }

 private:
  Budget budget_;
  std::map<std::pair<int, std::vector<int64_t>>, Packing> solved_;
};

/// What must be packed when items go anywhere: a unit counts whole only where its owner is a single GPU.
inline void add_free_sizes(const Problem& problem, const Unit& unit, std::vector<int64_t>& sizes) {
  if (!problem.spreads(unit)) return sizes.push_back(problem.load_of(unit));
  for (const Item& item : problem.items_of(unit)) sizes.push_back(item.load);
}

}  // namespace canzona
