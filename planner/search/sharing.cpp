// An owner's time depends on its own matrices alone. So the best way to run each mix of them is worked out
// once: share its j largest, for the best j and number of runs. Owners then trade until the slowest is
// fastest.

#include "planner/search/sharing.h"

#include <algorithm>
#include <map>
#include <queue>
#include <utility>

#include "planner/search/descent.h"
#include "planner/search/micro_groups.h"
#include "planner/search/owners.h"
#include "planner/search/round_guess.h"

namespace canzona {
namespace {

constexpr int64_t kSteps = 400'000;
constexpr int kMostChoices = 24;
constexpr int64_t kAllTicks = int64_t{1} << 45;  // the time of the whole stage's work on one owner

template <class T>
using MinHeap = std::priority_queue<T, std::vector<T>, std::greater<>>;

bool counts_fit(const Problem& problem) {
  return int64_t{problem.kinds} * problem.grids[0].replicas <= 200'000;
}

struct Attempt {
  bool shares_all;
  double overhead_weight;  // of waits and passes over memory, beside products and traffic
};

class SharingSearch {
 public:
  SharingSearch(const Problem& problem, const PlanOptions& options, Attempt attempt)
      : problem_(problem),
        options_(options),
        shares_all_(attempt.shares_all),
        overhead_weight_(attempt.overhead_weight),
        shards_(problem.grids[0].shards),
        owners_(problem),
        round_(problem) {
    double all = 0;
    for (int kind = 0; kind < owners_.kinds(); ++kind) {
      const Unit& unit = owners_.example(kind);
      double load = 0;
      for (const Item& item : problem.items_of(unit)) load += static_cast<double>(item.total);
      kind_passes_.push_back(overhead_weight_ * static_cast<double>(unit.numel) * kTrafficPerElement /
                             problem.hardware.memory_bytes_per_second);
      kind_seconds_.push_back(load / shards_ / problem.load_per_second + kind_passes_.back());
      all += kind_seconds_.back() * owners_.units(kind);
    }
    ticks_per_second_ = kAllTicks / all;
  }

  void run(const Assignment& hosted, Assignment& assignment) {
    std::vector<std::vector<Counts>> seeds;
    if (!hosted.empty()) seeds.push_back(owners_.counts_in(hosted));
    if (!options_.keep_order) seeds.insert(seeds.end(), {dealt(false), dealt(true)});
    const auto slowest = [&](const std::vector<Counts>& owners) {
      int64_t most = 0;
      for (const Counts& owner : owners) most = std::max(most, best(owner).ticks);
      return most;
    };
    std::vector<Counts> owners = std::ranges::min(seeds, {}, slowest);
    budget_ = Budget(kSteps / problem_.budget_divisor);
    const auto objective = [&](const Counts& owner, int64_t to_beat) -> std::optional<int64_t> {
      if (to_beat < kMaxCost && ticks(total(owner, kind_seconds_)) >= to_beat) return std::nullopt;
      return best(owner).ticks < to_beat ? std::optional(best(owner).ticks) : std::nullopt;
    };
    if (!options_.keep_order)
      owners_.lower(owners, kAllTicks / count_of(owners) / 200 * 201, objective, budget_);
    owners_.deal(
        owners, [&](const Counts& owner) -> const Assignment& { return best(owner).tasks; },
        options_.keep_order, assignment);
  }

 private:
  struct Choice {
    int64_t ticks = kMaxCost;
    Assignment tasks;
  };

  int64_t ticks(double seconds) const {
    return static_cast<int64_t>(std::min(seconds * ticks_per_second_, static_cast<double>(kMaxCost) / 2));
  }
  static double total(const Counts& owner, const std::vector<double>& per_kind) {
    return std::inner_product(owner.begin(), owner.end(), per_kind.begin(), 0.0);
  }

  /// The largest kind first: each unit to the owner with the least, or else `in_turn`.
  std::vector<Counts> dealt(bool in_turn) const {
    std::vector<int> order(owners_.kinds());
    std::iota(order.begin(), order.end(), 0);
    std::ranges::stable_sort(order, std::greater(), [&](int kind) { return kind_seconds_[kind]; });
    std::vector<Counts> owners(problem_.grids[0].replicas, Counts(owners_.kinds()));
    MinHeap<std::pair<double, int>> lightest;
    for (int owner = 0; owner < count_of(owners); ++owner) lightest.emplace(0, owner);
    for (const int kind : order) {
      for (int n = 0; n < owners_.units(kind); ++n) {
        const auto [load, owner] = lightest.top();
        lightest.pop();
        lightest.emplace(load + (in_turn ? 1 : kind_seconds_[kind]), owner);
        ++owners[owner][kind];
      }
    }
    return owners;
  }

  /// Gives hosts to `items` with the runs that `tasks` has, the largest first. Returns the owner's time.
  double place(const std::vector<int>& items, Assignment& tasks) {
    std::vector<std::pair<int64_t, int>> loads;
    loads.reserve(items.size());
    for (int at = 0; at < count_of(items); ++at)
      loads.emplace_back(-problem_.priced(problem_.items[items[at]], tasks[at].runs).load, at);
    std::ranges::sort(loads);
    MinHeap<std::pair<int64_t, int>> hosts;
    for (int host = 0; host < std::min(shards_, count_of(items)); ++host) hosts.emplace(0, host);
    round_.clear();
    for (const auto& [negated, at] : loads) {
      const auto [load, host] = hosts.top();
      hosts.pop();
      hosts.emplace(load - negated, host);
      tasks[at].gpu = host;
      round_.add(problem_.items[items[at]], tasks[at].runs, host);
    }
    budget_.spend(4 * count_of(items) + 10);
    const double path = round_.path();
    const double seconds = std::max(path + 2 * round_.gather(problem_.cap_bytes), 2 * round_.gather()) +
                           round_.shared_transfers();
    return seconds - (1 - overhead_weight_) * (path - round_.busiest());
  }

  const Choice& best(const Counts& owner) {
    const auto [entry, fresh] = choices_.try_emplace(owner);
    Choice& best = entry->second;
    if (!fresh) return best;
    const std::vector<int> items = owners_.items_of(owner);
    std::vector<int> shareable;
    for (int at = 0; at < count_of(items); ++at) {
      if (problem_.items[items[at]].sharing >= 0) shareable.push_back(at);
    }
    const auto load = [&](int at) { return problem_.items[items[at]].load; };
    std::ranges::stable_sort(shareable, std::greater(), load);
    const int most = count_of(shareable);
    const int stride = static_cast<int>(ceil_div(std::max(most, 1), kMostChoices));
    Assignment tasks(items.size());
    for (int shared = shares_all_ ? most : 0; shared <= most; ++shared) {
      if (shared % stride != 0 && shared < most && load(shareable[shared]) == load(shareable[shared - 1]))
        continue;
      // More runs help for as long as the core is the limit, and then never again.
      int64_t before = kMaxCost;
      for (size_t way = 0; way < (shared == 0 ? 1 : problem_.runs.size()); ++way) {
        for (int n = 0; n < shared; ++n) tasks[shareable[n]].runs = problem_.runs[way].count();
        const int64_t time = ticks(place(items, tasks) + total(owner, kind_passes_));
        if (time < best.ticks - best.ticks / 1000) best = {time, tasks};
        if (time >= std::exchange(before, time)) break;
      }
    }
    return best;
  }

  const Problem& problem_;
  const PlanOptions& options_;
  bool shares_all_;
  double overhead_weight_;
  int shards_;
  Owners owners_;
  RoundGuess round_;
  std::vector<double> kind_seconds_;  // if its load were level over an owner's GPUs
  std::vector<double> kind_passes_;   // of that, the passes over its elements
  double ticks_per_second_;           // the objective is a whole number
  std::map<Counts, Choice> choices_;
  Budget budget_{0};
};

}  // namespace

bool can_deal_by_kind(const Problem& problem) { return problem.is_dense() && counts_fit(problem); }

std::vector<Assignment> search_shared(const Problem& problem, const PlanOptions& options,
                                      const Assignment& hosted) {
  double mean = 0;
  for (const Item& item : problem.items) mean += static_cast<double>(item.total) / problem.gpus;
  const bool by_kind = can_deal_by_kind(problem);
  // Trades can end in a poor mix, so sharing everything is tried too. For experts there is no mix.
  std::vector<Attempt> attempts{{false, 1}, {false, 1.0 / 16}, {true, 1}, {true, 1.0 / 16}};
  if (!by_kind) attempts = {{false, 1}, {true, 1}};
  if (options.share == Share::kAlways) attempts = {{true, 1}, {true, 1.0 / 16}};
  std::vector<Assignment> found;
  for (const Attempt attempt : attempts) {
    Assignment tasks = hosted.empty() ? Assignment(problem.items.size()) : hosted;
    for (size_t i = 0; i < tasks.size() && attempt.shares_all; ++i) {
      if (problem.items[i].sharing >= 0) tasks[i].runs = problem.runs[0].count();
    }
    if (problem.units[0].grid == 0 && counts_fit(problem))
      SharingSearch(problem, options, attempt).run(hosted, tasks);
    const Problem priced = as_priced(problem, tasks);
    if (!by_kind) descend(priced, {.keep_owners = options.keep_order}, tasks);
    form_micro_groups(priced, tasks);
    const double busiest = static_cast<double>(std::ranges::max(gpu_loads(problem, tasks)));
    found.push_back(std::move(tasks));
    if ((attempt.shares_all && !by_kind) || busiest < 1.01 * mean) break;
  }
  return found;
}

}  // namespace canzona
