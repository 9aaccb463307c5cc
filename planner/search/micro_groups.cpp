// Micro-groups are formed one at a time. A round has a length, and each host fills it as fully as it can. The
// best length is the one that least delays the host with the most work left; small cases also look ahead.

#include "planner/search/micro_groups.h"

#include <algorithm>
#include <map>
#include <set>

namespace canzona {
namespace {

constexpr int kWindow = 16;     // a round draws on each host's largest runs only
constexpr int kFillSteps = 48;  // subsets tried for one host
constexpr int kLookAheadItems = 400;

/// Equal items on one host, at [next, next + left) of the sorted items.
struct Run {
  int64_t load, bytes;
  int next, left;
};

struct Host {
  std::vector<Run> runs;  // ascending, so that the largest leave from the back
  int64_t load = 0;
  int64_t bytes = 0;
};

struct Fill {
  std::array<int, kWindow> taken{};  // from the back of Host::runs
  int64_t load = 0;
  int64_t bytes = 0;
};

class Scheduler {
 public:
  Scheduler(int64_t cap, Budget& budget) : cap_(cap), budget_(budget) {}

  /// Promising lengths for the next round, the best first.
  std::vector<int64_t> lengths(const std::vector<Host>& hosts) {
    std::vector<const Host*> leaders;
    int64_t largest = 0;
    bool last_round = true;
    for (const Host& host : hosts) {
      if (host.runs.empty()) continue;
      leaders.push_back(&host);
      largest = std::max(largest, host.runs.back().load);
      last_round &= host.bytes <= cap_;
    }
    if (last_round || leaders.size() == 1) return {kMaxCost};
    std::ranges::stable_sort(leaders, std::greater(), &Host::load);

    std::set<int64_t, std::greater<>> sums{largest};
    for (size_t i = 0, distinct = 0; i < leaders.size() && distinct < 4; ++i) {
      if (i > 0 && leaders[i]->load == leaders[i - 1]->load) continue;
      ++distinct;
      subsets(*leaders[i], kMaxCost, [&](const Fill& fill) { sums.insert(std::max(fill.load, largest)); });
    }
    std::vector<std::pair<double, int64_t>> ranked;
    const size_t skip = sums.size() / 12 + 1;
    size_t index = 0;
    for (const int64_t length : sums) {
      if (index++ % skip != 0 && length != largest) continue;
      int64_t longest = 0;
      int64_t most_left = 0;
      for (const Host* host : leaders) {
        const int64_t load = fill(*host, length).load;
        longest = std::max(longest, load);
        most_left = std::max(most_left, host->load - load);
      }
      ranked.emplace_back(
          static_cast<double>(longest + most_left - leaders[0]->load) / static_cast<double>(longest), length);
    }
    std::ranges::stable_sort(ranked, {}, [](const auto& entry) { return entry.first; });
    std::vector<int64_t> result;
    result.reserve(ranked.size());
    for (const auto& entry : ranked) result.push_back(entry.second);
    return result;
  }

  /// Takes one round out of `hosts`, and returns its true length.
  int64_t run_round(std::vector<Host>& hosts, int64_t length, int round, std::vector<int>& round_of) {
    int64_t longest = 0;
    for (Host& host : hosts) {
      const bool all = host.load <= length && host.bytes <= cap_;
      const Fill chosen = all ? Fill{{}, host.load, host.bytes} : fill(host, length);
      const int touched = all ? count_of(host.runs) : std::min(kWindow, count_of(host.runs));
      for (int i = 0; i < touched; ++i) {
        Run& run = host.runs[host.runs.size() - 1 - i];
        for (int n = all ? run.left : chosen.taken[i]; n > 0; --n, --run.left) round_of[run.next++] = round;
      }
      host.runs.erase(std::remove_if(host.runs.end() - touched, host.runs.end(),
                                     [](const Run& r) { return r.left == 0; }),
                      host.runs.end());
      host.load -= chosen.load;
      host.bytes -= chosen.bytes;
      longest = std::max(longest, chosen.load);
    }
    return longest;
  }

  /// Schedules all that is left, always with the best length. Returns the path.
  int64_t finish(std::vector<Host> hosts, int round, std::vector<int>& round_of) {
    int64_t path = 0;
    while (busy(hosts)) path += run_round(hosts, lengths(hosts)[0], round++, round_of);
    return path;
  }

  static bool busy(const std::vector<Host>& hosts) {
    return std::ranges::any_of(hosts, [](const Host& host) { return !host.runs.empty(); });
  }

 private:
  template <class Visit>
  void subsets(const Host& host, int64_t length, const Visit& visit) {
    Fill current;
    int steps = 0;
    const int window = std::min(kWindow, count_of(host.runs));
    const auto extend = [&](const auto& self, int depth) -> void {
      if (depth == window) {
        ++steps;
        return visit(current);
      }
      const Run& run = host.runs[host.runs.size() - 1 - depth];
      const int64_t most = std::min(
          {int64_t{run.left}, (length - current.load) / run.load, (cap_ - current.bytes) / run.bytes});
      for (int64_t n = most; n >= 0 && steps < kFillSteps; --n) {
        current.taken[depth] = static_cast<int>(n);
        current.load += n * run.load;
        current.bytes += n * run.bytes;
        self(self, depth + 1);
        current.load -= n * run.load;
        current.bytes -= n * run.bytes;
        if (depth + 1 == window && length < kMaxCost) break;  // fewer of the last run never fills better
      }
    };
    extend(extend, 0);
    budget_.spend(steps * window);
  }

  Fill fill(const Host& host, int64_t length) {
    Fill best;
    subsets(host, length, [&](const Fill& candidate) {
      if (candidate.load > best.load) best = candidate;
    });
    return best;
  }

  int64_t cap_;
  Budget& budget_;
};

}  // namespace

int64_t form_micro_groups(const Problem& problem, const std::vector<int>& items, Assignment& assignment,
                          Budget& budget, int64_t good_enough) {
  std::vector<int> sorted = items;
  const auto key = [&](int i) {
    return std::tuple(assignment[i].gpu, problem.items[i].load, problem.items[i].bytes);
  };
  std::ranges::stable_sort(sorted, {}, key);
  std::vector<Host> hosts;
  for (int at = 0; at < count_of(sorted); ++at) {
    const Item& item = problem.items[sorted[at]];
    if (at == 0 || assignment[sorted[at]].gpu != assignment[sorted[at - 1]].gpu) hosts.emplace_back();
    Host& host = hosts.back();
    if (at == 0 || key(sorted[at]) != key(sorted[at - 1]))
      host.runs.push_back({item.load, item.bytes, at, 0});
    ++host.runs.back().left;
    host.bytes += item.bytes;
    good_enough = std::max(good_enough, host.load += item.load);
  }

  Scheduler scheduler(problem.cap_bytes, budget);
  std::vector<int> best(sorted.size());
  int64_t best_path = scheduler.finish(hosts, 0, best);

  // Round by round, try each length with the greedy schedule after it, and keep the best.
  std::vector<int> settled(sorted.size());
  int64_t settled_path = 0;
  for (int round = 0; count_of(items) <= kLookAheadItems && best_path > good_enough && !budget.spent() &&
                      Scheduler::busy(hosts);
       ++round) {
    const std::vector<int64_t> lengths = scheduler.lengths(hosts);
    int64_t chosen = lengths[0];
    for (size_t i = 1; i < lengths.size() && !budget.spent(); ++i) {
      std::vector<Host> rest = hosts;
      std::vector<int> trial = settled;
      int64_t path = settled_path + scheduler.run_round(rest, lengths[i], round, trial);
      path += scheduler.finish(std::move(rest), round + 1, trial);
      if (path >= best_path) continue;
      best_path = path;
      best = std::move(trial);
      chosen = lengths[i];
    }
    settled_path += scheduler.run_round(hosts, chosen, round, settled);
  }
  for (size_t at = 0; at < sorted.size(); ++at) assignment[sorted[at]].micro_group = best[at];
  return best_path;
}

void form_micro_groups(const Problem& problem, Assignment& assignment) {
  std::vector<std::vector<int>> groups(problem.gpus / problem.host_group);
  for (int i = 0; i < count_of(assignment); ++i) groups[assignment[i].gpu / problem.host_group].push_back(i);
  int64_t longest = std::ranges::max(gpu_loads(problem, assignment));
  Budget budget(3'000'000 / problem.budget_divisor);
  for (const std::vector<int>& items : groups) {
    longest = std::max(longest, form_micro_groups(problem, items, assignment, budget, longest));
  }
}

}  // namespace canzona
