#include <algorithm>
#include <cmath>
#include <random>

#include "planner/report/compare.h"
#include "planner/strategies/strategies.h"
#include "tests/catch.h"
#include "tests/plans.h"

using namespace canzona;

namespace {

/// Algorithm 1 line by line, with a full search for each cut.
std::vector<std::vector<int>> algorithm_1(const std::vector<std::vector<int64_t>>& buckets, int ranks,
                                          double alpha) {
  const auto phi = [&](int k, int u) {
    return std::accumulate(buckets[k].begin(), buckets[k].begin() + u, 0.0);
  };
  const auto total = [&](int k) { return phi(k, count_of(buckets[k])); };
  std::vector<int> order(buckets.size());
  std::iota(order.begin(), order.end(), 0);
  std::ranges::stable_sort(order, std::greater(), total);
  double mu = 0;
  for (const int k : order) mu += total(k) / ranks;
  std::vector<double> load(ranks);
  std::vector<std::vector<int>> owners(buckets.size());
  for (const int k : order) {
    std::vector<double> deficit(ranks);
    for (int r = 0; r < ranks; ++r) deficit[r] = std::max(0.0, mu - load[r]);
    const double all = std::accumulate(deficit.begin(), deficit.end(), 0.0);
    double target = 0;
    for (int r = 0; r < ranks; ++r) {
      target += total(k) * ((1 - alpha) / ranks + alpha * (all > 0 ? deficit[r] / all : 1.0 / ranks));
      int cut = r == ranks - 1 ? count_of(buckets[k]) : 0;
      for (int u = 0; u <= count_of(buckets[k]) && r < ranks - 1; ++u) {
        if (std::abs(phi(k, u) - target) < std::abs(phi(k, cut) - target) - 1e-7) cut = u;
      }
      load[r] += phi(k, cut) - phi(k, count_of(owners[k]));
      owners[k].resize(cut, r);
    }
  }
  return owners;
}

/// Algorithm 4. Returns the largest load, and fills in each item's host.
int64_t min_heap_solver(const std::vector<int>& group, const Problem& problem, Assignment& tasks) {
  std::vector<int64_t> loads(problem.gpus);
  for (const int item : group) {
    tasks[item].gpu = static_cast<int>(std::ranges::min_element(loads) - loads.begin());
    loads[tasks[item].gpu] += problem.items[item].bytes;
  }
  return std::ranges::max(loads);
}

/// Algorithm 3, which solves the whole group again for each item.
Assignment algorithm_3(const Problem& problem) {
  std::vector<int> sorted(problem.items.size());
  std::iota(sorted.begin(), sorted.end(), 0);
  std::ranges::sort(sorted, std::greater(), [&](int i) { return std::pair(problem.items[i].bytes, i); });
  Assignment tasks(sorted.size());
  std::vector<int> group;
  for (int index = 0, number = 0; index < count_of(sorted);) {
    group.push_back(sorted[index]);
    if (min_heap_solver(group, problem, tasks) <= problem.cap_bytes) {
      tasks[sorted[index++]].micro_group = number;
    } else {
      group.clear();
      ++number;
    }
  }
  return tasks;
}

Method megatron_row(const std::string& model, int dp, int tp) {
  return baselines(plan_of(model, fmt::format("--dp {} --tp {} --split none --strategy asc", dp, tp))).at(2);
}

}  // namespace

TEST_CASE("lb-asc cuts buckets as Algorithm 1 does") {
  CHECK(alpha_balanced_owners({{4, 4, 4, 4}, {10, 2}}, 2, 0) ==
        std::vector<std::vector<int>>{{0, 0, 1, 1}, {0, 1}});
  CHECK(alpha_balanced_owners({{3, 3, 3, 3}, {12, 2}}, 2, 1) ==
        std::vector<std::vector<int>>{{1, 1, 1, 1}, {0, 1}});
  std::mt19937 random(1);
  for (int trial = 0; trial < 300; ++trial) {
    std::vector<std::vector<int64_t>> buckets(1 + random() % 6);
    for (auto& bucket : buckets)
      std::generate_n(std::back_inserter(bucket), 1 + random() % 8, [&] { return 1 + random() % 20; });
    const int ranks = static_cast<int>(1 + random() % 7);
    const double alpha = static_cast<double>(random() % 5) / 4;
    CHECK(alpha_balanced_owners(buckets, ranks, alpha) == algorithm_1(buckets, ranks, alpha));
  }
}

TEST_CASE("lb-asc forms micro-groups as Algorithms 3 and 4 do") {
  std::mt19937 random(2);
  for (int trial = 0; trial < 40; ++trial) {
    std::string tensors;
    for (int i = 0; i < 20; ++i)
      tensors += fmt::format(R"({{"name": "w{}", "shape": [{}, 8], "tp_dim": 1}},)", i, 1 + random() % 10);
    const std::string flags = fmt::format("--dp 1 --tp {} --micro-group-cap {} --strategy asc",
                                          1 + random() % 4, 320 + random() % 600);
    const Problem problem = make_problem(plan_of(tensors, flags), 0, Grain::kStack);
    const auto same = [](Task a, Task b) { return a.gpu == b.gpu && a.micro_group == b.micro_group; };
    CHECK(std::ranges::equal(lb_asc(problem, 1, PaperCost::kNumel), algorithm_3(problem), same));
  }
}

TEST_CASE("asc gives a matrix to the rank in whose even share it starts") {
  const Plan plan = plan_of(
      R"({"name": "c", "shape": [8, 8]}, {"name": "b", "shape": [8, 8]}, {"name": "a", "shape": [48, 8]})",
      "--dp 4 --strategy asc");
  std::vector<int> hosts;
  for_each_matrix(plan, [&](const PlannedMatrix& m) { hosts.push_back(m.task.gpu); });
  CHECK(hosts == std::vector{0, 3, 3});
}

TEST_CASE("the megatron row gives what Megatron's own layout function does") {
  const auto figures = [](const std::string& model, int dp, int tp) {
    const Method row = megatron_row(model, dp, tp);
    std::vector<int64_t> flops(row.gpus.size());
    std::ranges::transform(row.gpus, flops.begin(), &GpuCost::flops);
    return fmt::format("{} {:.1f}% {:.3f}", row.matrix_buckets,
                       100.0 * row.padded_numel / row.matrix_numel - 100, imbalance(flops));
  };
  CHECK(figures("qwen3-1.7b", 32, 1) == "2 23.8% 1.184");
  CHECK(figures("qwen3-8b", 32, 1) == "3 43.0% 1.284");
  CHECK(figures("qwen3-32b", 16, 8) == "8 10.8% 1.055");
  CHECK(figures("qwen3-32b", 32, 8) == "4 12.9% 1.109");
  CHECK(megatron_row("qwen3-32b", 32, 8).padded_numel == 4'404'019'200);
}
