#include "planner/search/owners.h"

#include <algorithm>
#include <map>
#include <set>

namespace canzona {
namespace {

constexpr int kMaxTrades = 2500;

/// Changes to an owner's counts, those that move fewest units first.
std::vector<Counts> small_trades(int kinds) {
  std::vector<Counts> trades{Counts(kinds)};
  std::set<Counts> seen(trades.begin(), trades.end());
  for (size_t next = 0; count_of(trades) < std::min(kMaxTrades, 40 * kinds * kinds * kinds); ++next) {
    for (int change = 0; change < 2 * kinds; ++change) {
      Counts trade = trades[next];
      trade[change / 2] += change % 2 == 0 ? 1 : -1;
      if (seen.insert(trade).second) trades.push_back(std::move(trade));
    }
  }
  trades.erase(trades.begin());
  return trades;
}

}  // namespace

Owners::Owners(const Problem& problem) : problem_(problem), units_of_kind_(problem.kinds) {
  for (int u = 0; u < count_of(problem.units); ++u) {
    if (problem.units[u].grid == 0) units_of_kind_[problem.units[u].kind].push_back(u);
  }
  std::erase_if(units_of_kind_, [](const std::vector<int>& units) { return units.empty(); });
}

std::vector<Counts> Owners::counts_in(const Assignment& assignment) const {
  const Grid& grid = problem_.grids[0];
  std::vector<Counts> owners(grid.replicas, Counts(kinds()));
  for (int kind = 0; kind < kinds(); ++kind) {
    for (const int u : units_of_kind_[kind])
      ++owners[grid.replica_of(assignment[problem_.units[u].first].gpu)][kind];
  }
  return owners;
}

std::vector<int> Owners::items_of(const Counts& owner) const {
  std::vector<int> items;
  for (int kind = 0; kind < kinds(); ++kind) {
    for (int n = 0; n < owner[kind]; ++n) {
      const Unit& unit = problem_.units[units_of_kind_[kind][n]];
      for (int i = 0; i < unit.count; ++i) items.push_back(unit.first + i);
    }
  }
  return items;
}

int64_t Owners::lower(std::vector<Counts>& owners, int64_t goal, const Objective& objective, Budget& budget) {
  std::map<std::pair<int64_t, Counts>, int> ranked;  // how many owners have each count
  const auto add = [&](const Counts& owner, int copies) {
    ranked[{*objective(owner, kMaxCost), owner}] += copies;
  };
  for (const Counts& owner : owners) add(owner, 1);

  const auto trade_once = [&] {
    if (trades_.empty()) trades_ = small_trades(kinds());
    const auto worst = std::prev(ranked.end());
    Counts mine(kinds());
    Counts theirs(kinds());
    for (const Counts& trade : trades_) {
      std::ranges::transform(worst->first.second, trade, mine.begin(), std::minus());
      if (std::ranges::min(mine) < 0) continue;
      for (auto partner = ranked.begin(); partner != ranked.end(); ++partner) {
        if (!budget.spend(4 * kinds())) return false;
        std::ranges::transform(partner->first.second, trade, theirs.begin(), std::plus());
        if (std::ranges::min(theirs) < 0 || (partner == worst && worst->second < 2)) continue;
        if (!objective(theirs, worst->first.first)) continue;
        if (!objective(mine, worst->first.first)) break;
        const int copies = partner == worst ? worst->second / 2 : std::min(worst->second, partner->second);
        worst->second -= copies;
        partner->second -= copies;
        std::erase_if(ranked, [](const auto& entry) { return entry.second == 0; });
        add(mine, copies);
        add(theirs, copies);
        return true;
      }
    }
    return false;
  };
  while (can_trade() && ranked.rbegin()->first.first > goal && trade_once()) {
  }
  owners.clear();
  for (auto entry = ranked.rbegin(); entry != ranked.rend(); ++entry)
    owners.insert(owners.end(), entry->second, entry->first.second);
  return std::max(goal, ranked.rbegin()->first.first);
}

void Owners::deal(const std::vector<Counts>& owners,
                  const std::function<const Assignment&(const Counts&)>& tasks_of, bool keep,
                  Assignment& assignment) const {
  const Grid& grid = problem_.grids[0];
  std::vector<std::vector<int>> queues = units_of_kind_;
  for (std::vector<int>& queue : queues) {
    if (keep)
      std::ranges::stable_sort(
          queue, {}, [&](int u) { return grid.replica_of(assignment[problem_.units[u].first].gpu); });
  }
  Counts dealt(kinds());
  for (int replica = 0; replica < grid.replicas; ++replica) {
    auto task = tasks_of(owners[replica]).begin();
    for (int kind = 0; kind < kinds(); ++kind) {
      for (int n = 0; n < owners[replica][kind]; ++n) {
        const Unit& unit = problem_.units[queues[kind][dealt[kind]++]];
        for (int i = 0; i < unit.count; ++i, ++task)
          assignment[unit.first + i] = {grid.gpu(replica, task->gpu), task->micro_group, task->runs};
      }
    }
  }
}

}  // namespace canzona
