#include "planner/search/in_order.h"

#include <algorithm>
#include <limits>

#include "planner/search/budget.h"

namespace canzona {
namespace {

class Recutter {
 public:
  Recutter(const Problem& problem, Assignment& assignment)
      : problem_(problem),
        assignment_(assignment),
        loads_(gpu_loads(problem, assignment)),
        scale_(1.0 / static_cast<double>(std::ranges::max(loads_))) {}

  void recut(std::span<const Unit> bucket, Budget& budget) {
    const Grid& grid = problem_.grid_of(bucket[0]);
    const int units = count_of(bucket);
    const int longest_run = std::min(units, 3 * units / grid.replicas + 4);
    const double work = 1.0 * units * longest_run * grid.replicas * grid.shards * bucket[0].count;
    if (work > static_cast<double>(budget.left())) return;
    budget.spend(static_cast<int64_t>(work));
    for (int i = bucket[0].first; i < bucket.back().first + bucket.back().count; ++i) {
      loads_[assignment_[i].gpu] -= problem_.items[i].load;
    }

    // least[j] is the least penalty for the first j units on the owners so far, and run[r][j] what owner r
    // takes of them.
    std::vector<double> least(units + 1, std::numeric_limits<double>::infinity());
    least[0] = 0;
    std::vector<std::vector<int>> run(grid.replicas, std::vector<int>(units + 1));
    std::vector<int64_t> trial;
    for (int r = 0; r < grid.replicas; ++r) {
      for (int begin = units - 1; begin >= 0; --begin) {
        trial.assign(loads_.begin() + grid.gpu(r, 0), loads_.begin() + grid.gpu(r, grid.shards));
        double penalty = least[begin];
        for (int end = begin + 1; end <= std::min(units, begin + longest_run); ++end) {
          penalty += add(bucket[end - 1], trial, nullptr);
          if (penalty >= least[end]) continue;
          least[end] = penalty;
          run[r][end] = end - begin;
        }
      }
    }
    for (int r = grid.replicas - 1, end = units; r >= 0; end -= run[r--][end]) {
      const int first = grid.gpu(r, 0);
      for (int u = end - run[r][end]; u < end; ++u)
        add(bucket[u], std::span(loads_).subspan(first, grid.shards), &first);
    }
  }

 private:
  double penalty(int64_t load) const {
    const double share = static_cast<double>(load) * scale_;
    return share * share * share * share;
  }

  /// Gives each item of the unit to the lightest of `hosts`. With `first_gpu`, also records that.
  double add(const Unit& unit, std::span<int64_t> hosts, const int* first_gpu) {
    double added = 0;
    for (int i = unit.first; i < unit.first + unit.count; ++i) {
      const auto host = std::ranges::min_element(hosts);
      added += penalty(*host + problem_.items[i].load) - penalty(*host);
      *host += problem_.items[i].load;
      if (first_gpu != nullptr) assignment_[i].gpu = *first_gpu + static_cast<int>(host - hosts.begin());
    }
    return added;
  }

  const Problem& problem_;
  Assignment& assignment_;
  std::vector<int64_t> loads_;
  double scale_;
};

}  // namespace

void recut_in_order(const Problem& problem, Assignment& assignment) {
  constexpr int kSweeps = 6;
  Budget budget(30'000'000 / problem.budget_divisor + 2000 * int64_t{count_of(assignment)});
  Recutter recutter(problem, assignment);
  for (int sweep = 0; sweep < kSweeps; ++sweep) {
    for (const std::span<const Unit> bucket : buckets_of(problem)) recutter.recut(bucket, budget);
  }
}

}  // namespace canzona
