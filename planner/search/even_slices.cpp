#include "planner/search/even_slices.h"

#include <algorithm>
#include <map>

namespace canzona {

void spread_over_buckets(const Problem& problem, Assignment& assignment) {
  const auto owner_of = [&](int u) {
    return problem.grid_of(problem.units[u]).replica_of(assignment[problem.units[u].first].gpu);
  };
  // Each kind's places in a queue, in which every owner's come at even intervals.
  std::map<std::pair<int, int>, std::vector<int>> by_owner;
  for (int u = 0; u < count_of(problem.units); ++u)
    by_owner[{problem.units[u].kind, owner_of(u)}].push_back(u);
  std::vector<std::vector<std::pair<double, int>>> queues(problem.kinds);
  for (const auto& [key, units] : by_owner) {
    for (int i = 0; i < count_of(units); ++i)
      queues[key.first].emplace_back((i + 0.5) / count_of(units), units[i]);
  }
  for (auto& queue : queues)
    std::ranges::stable_sort(queue, {}, [](const auto& entry) { return entry.first; });

  constexpr int kLookAhead = 16;
  std::vector<int> served(problem.kinds);
  std::vector<int> place;  // for each unit, the unit whose tasks it takes
  for (const std::span<const Unit> bucket : buckets_of(problem)) {
    std::map<int, int64_t> slice_numel;
    for (size_t i = 0, slot_begin = place.size(); i < bucket.size(); ++i) {
      auto& queue = queues[bucket[i].kind];
      const auto front = queue.begin() + served[bucket[i].kind]++;
      const auto chosen = std::ranges::min_element(
          front, front + std::min<std::ptrdiff_t>(kLookAhead, queue.end() - front), {},
          [&](const auto& entry) { return slice_numel[owner_of(entry.second)]; });
      std::rotate(front, chosen, chosen + 1);
      slice_numel[owner_of(front->second)] += bucket[i].numel;
      place.push_back(front->second);
      if (i + 1 == bucket.size() || bucket[i + 1].slot != bucket[i].slot) {
        std::ranges::stable_sort(place.begin() + slot_begin, place.end(), {}, owner_of);
        slot_begin = place.size();
      }
    }
  }
  Assignment result;
  result.reserve(assignment.size());
  for (const int u : place) {
    const auto tasks = assignment.begin() + problem.units[u].first;
    result.insert(result.end(), tasks, tasks + problem.units[u].count);
  }
  assignment = std::move(result);
}

void host_where_held(const Plan& plan, Buffer& buffer) {
  const Grid grid = plan.grid(buffer);
  for (Bucket& bucket : buffer.buckets) {
    for (Slot& slot : bucket.slots) {
      const ShardedTensor sharded = plan.sharded(buffer, slot.tensor);
      if (!sharded.splits_stack() && (plan.options.split.tile == 0 || sharded.has_held_matrices())) continue;
      const std::vector<Matrix> matrices = sharded.matrices();
      // Matrices that may change places, on a shard. Tiles keep their owner.
      const auto key = [&](size_t i, int shard) {
        const Matrix& m = matrices[i];
        return std::array<int64_t, 5>{m.extent.begin, m.part, m.rows, m.cols, shard};
      };
      std::multimap<std::array<int64_t, 5>, Task> spare;
      std::vector<size_t> remote;
      for (size_t i = 0; i < matrices.size(); ++i)
        spare.emplace(key(i, grid.shard_of(slot.tasks[i].gpu)), slot.tasks[i]);
      for (size_t i = 0; i < matrices.size(); ++i) {
        const auto wanted = key(i, sharded.holder(matrices[i]));
        if (const auto found = spare.lower_bound(wanted); found != spare.end() && found->first == wanted) {
          slot.tasks[i] = spare.extract(found).mapped();
        } else {
          remote.push_back(i);
        }
      }
      for (const size_t i : remote) slot.tasks[i] = spare.extract(spare.lower_bound(key(i, 0))).mapped();
    }
  }
}

void rotate_hosts(const Problem& problem, Assignment& assignment) {
  const int shards = problem.host_group;
  if (shards != problem.grids[0].shards || shards != problem.grids[1].shards) return;
  const std::vector<int64_t> loads = gpu_loads(problem, assignment);
  std::vector<int64_t> rank_load(shards);
  std::vector<int> renamed(problem.gpus);
  std::vector<int> hosts(shards);
  std::vector<int> ranks(shards);
  for (int first = 0; first < problem.gpus; first += shards) {
    std::iota(hosts.begin(), hosts.end(), first);
    std::iota(ranks.begin(), ranks.end(), 0);
    std::ranges::stable_sort(hosts, std::greater(), [&](int gpu) { return loads[gpu]; });
    std::ranges::stable_sort(ranks, {}, [&](int rank) { return rank_load[rank]; });
    for (int i = 0; i < shards; ++i) {
      renamed[hosts[i]] = first + ranks[i];
      rank_load[ranks[i]] += loads[hosts[i]];
    }
  }
  for (Task& task : assignment) task.gpu = renamed[task.gpu];
}

}  // namespace canzona
