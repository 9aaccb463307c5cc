#include "planner/search/group_search.h"

#include <algorithm>

#include "planner/search/makespan.h"
#include "planner/search/micro_groups.h"

namespace canzona {
namespace {

constexpr int64_t kPhaseSteps = 12'000'000;

}  // namespace

bool GroupSearch::applies(const Problem& problem) {
  return problem.is_dense() && Owners(problem).can_trade() && problem.host_group == problem.grids[0].shards &&
         count_of(problem.items) <= 1000 * problem.grids[0].replicas;
}

GroupSearch::GroupSearch(const Problem& problem, int64_t bound)
    : problem_(problem),
      shards_(problem.grids[0].shards),
      bound_(bound),
      owners_(problem),
      scratch_(problem.items.size()) {
  for (int kind = 0; kind < owners_.kinds(); ++kind) {
    const Unit& unit = owners_.example(kind);
    kind_load_.push_back(problem.load_of(unit));
    kind_bytes_.push_back(unit.master_bytes * shards_);
    for (const Item& item : problem.items_of(unit)) kind_bytes_.back() += item.state_bytes;
  }
}

int64_t GroupSearch::total(const Counts& owner, const std::vector<int64_t>& per_kind) const {
  return std::inner_product(owner.begin(), owner.end(), per_kind.begin(), int64_t{0});
}

const GroupSearch::Schedule& GroupSearch::hosts(const Counts& owner) {
  const auto [entry, fresh] = hosts_.try_emplace(owner);
  if (fresh) {
    std::vector<int64_t> sizes;
    for (const int item : owners_.items_of(owner)) sizes.push_back(problem_.items[item].load);
    constexpr int64_t kSteps = 60'000;
    Budget share(kSteps);
    const Packing packing = minimise_makespan(sizes, shards_, share, bound_);
    budget_.spend(kSteps - share.left() + 20 * count_of(sizes));
    entry->second.busiest = packing.makespan;
    for (const int bin : packing.bin) entry->second.tasks.push_back({bin, 0});
  }
  return entry->second;
}

/// The shortest path found with no host above `busiest`. Hosts with the same matrices make equal
/// micro-groups, so besides the plain packing it tries dealing each size out evenly and packing only what
/// remains.
const GroupSearch::Schedule& GroupSearch::schedule(const Counts& owner, int64_t busiest) {
  const auto [entry, fresh] = schedules_.try_emplace({owner, busiest});
  Schedule& best = entry->second;
  if (!fresh) return best;
  const std::vector<int> items = owners_.items_of(owner);
  std::map<int64_t, std::vector<int>> by_size;
  for (const int item : items) by_size[problem_.items[item].load].push_back(item);
  best.path = kMaxCost;

  constexpr int kDealings = 3;
  for (int kept = 0; kept <= kDealings && best.path > busiest; ++kept) {
    int64_t peak = hosts(owner).busiest;
    Budget share(100'000);
    if (kept == kDealings) {
      for (size_t i = 0; i < items.size(); ++i) scratch_[items[i]] = hosts(owner).tasks[i];
    } else {
      int64_t base = 0;
      std::vector<int> rest;
      std::vector<int64_t> sizes;
      for (const auto& [size, equal] : by_size) {
        const int each = std::max(0, count_of(equal) / shards_ - kept);
        for (int i = 0; i < each * shards_; ++i) scratch_[equal[i]].gpu = i % shards_;
        rest.insert(rest.end(), equal.begin() + each * shards_, equal.end());
        sizes.resize(rest.size(), size);
        base += each * size;
      }
      if (base == 0 && kept > 0) continue;
      const Packing packing = minimise_makespan(sizes, shards_, share, busiest - base);
      for (size_t i = 0; i < rest.size(); ++i) scratch_[rest[i]].gpu = packing.bin[i];
      peak = base + packing.makespan;
    }
    const int64_t path =
        peak > busiest ? kMaxCost : form_micro_groups(problem_, items, scratch_, share, busiest);
    budget_.spend(100'000 - share.left() + 20 * count_of(items));
    if (path >= best.path) continue;
    best = {{}, peak, path};
    for (const int item : items) best.tasks.push_back(scratch_[item]);
  }
  return best;
}

int64_t GroupSearch::lower(std::vector<Counts>& owners, int64_t goal, const Owners::Objective& objective) {
  budget_ = Budget(kPhaseSteps / problem_.budget_divisor);
  return owners_.lower(owners, goal, objective, budget_);
}

Assignment GroupSearch::improve(const Assignment& start) {
  const Grid& grid = problem_.grids[0];
  std::vector<Counts> owners = owners_.counts_in(start);
  int64_t all_bytes = 0;
  for (const Counts& owner : owners) all_bytes += total(owner, kind_bytes_);
  const auto below = [](int64_t value, int64_t limit) {
    return value < limit ? std::optional(value) : std::nullopt;
  };
  const auto fits = [&](const Counts& owner, int64_t most) {
    return ceil_div(total(owner, kind_load_), shards_) <= most && hosts(owner).busiest <= most;
  };

  const int64_t busiest = lower(owners, bound_, [&](const Counts& owner, int64_t to_beat) {
    return fits(owner, to_beat - 1) ? std::optional(hosts(owner).busiest) : std::nullopt;
  });
  const int64_t path = lower(owners, busiest, [&](const Counts& owner, int64_t to_beat) {
    return fits(owner, busiest) ? below(schedule(owner, busiest).path, to_beat) : std::nullopt;
  });
  lower(owners, ceil_div(all_bytes, grid.replicas), [&](const Counts& owner, int64_t to_beat) {
    const auto bytes = below(total(owner, kind_bytes_), to_beat);
    return bytes && fits(owner, busiest) && schedule(owner, busiest).path <= path ? bytes : std::nullopt;
  });

  Assignment assignment(problem_.items.size());
  owners_.deal(
      owners, [&](const Counts& owner) -> const Assignment& { return schedule(owner, busiest).tasks; }, false,
      assignment);
  return assignment;
}

}  // namespace canzona
