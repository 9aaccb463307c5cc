#include "planner/step_time.h"

#include <algorithm>

#include "schemas/work.h"

namespace canzona {

void RoundTime::add(const Item& item, int runs, int host, bool moves) {
  if (host >= count_of(hosts_)) hosts_.resize(host + 1);
  const Item priced = problem_->priced(item, runs);
  spread_ += priced.spread;
  hosts_[host].last += priced.load;
  hosts_[host].bytes += moves ? priced.moved_bytes : 0;
  if (runs == 0) return;
  const Sharing& sharing = problem_->sharings[item.sharing];
  const Runs& how = problem_->in_runs(runs);
  const int64_t early = (how.core_weight() - how.core_weight(runs - 1)) * sharing.cube;
  hosts_[host].early += early;
  hosts_[host].last -= early;
  shared_spread_ += priced.spread;
  shared_bytes_ += runs * run_bytes(sharing.side, how.precision);
  runs_ = std::max(runs_, runs);
  ++shared_;
}

void RoundTime::clear() {
  hosts_.clear();
  shared_bytes_ = 0;
  spread_ = shared_spread_ = shared_ = runs_ = 0;
}

double RoundTime::busiest() const {
  int64_t most = 0;
  for (const Host& host : hosts_) most = std::max(most, host.early + host.last);
  return static_cast<double>(spread_ + most) / problem_->load_per_second;
}

double RoundTime::path() const {
  Host most;
  for (const Host& host : hosts_) most = {std::max(most.early, host.early), std::max(most.last, host.last)};
  return static_cast<double>(spread_ + most.early + most.last) / problem_->load_per_second;
}

double RoundTime::gather(int64_t most_bytes) const {
  int64_t bytes = 0;
  for (const Host& host : hosts_) bytes = std::max(bytes, std::min(host.bytes, most_bytes));
  const Hardware& hardware = problem_->hardware;
  return bytes == 0 ? 0
                    : static_cast<double>(bytes) / hardware.tp_bytes_per_second + hardware.latency_seconds;
}

double RoundTime::shared_transfers() const {
  if (shared_ == 0) return 0;
  const Hardware& hardware = problem_->hardware;
  // On a ring, with uneven slices, a link may carry all of a collective's bytes.
  const double on_links = shared_bytes_ / hardware.tp_bytes_per_second;
  const double products = static_cast<double>(shared_spread_) / problem_->load_per_second;
  const double hidden = shared_ > 1 ? std::min(on_links, products) / 2 : 0;
  // To pack a triangle, and to unpack and mirror one. A profile whose links outrun that calls traffic free.
  constexpr double kPasses = 2.5;
  const double packing = std::min(on_links, kPasses * shared_bytes_ / hardware.memory_bytes_per_second);
  return on_links - hidden + packing + (1 + 2 * runs_) * hardware.latency_seconds;
}

std::vector<StepTime> step_times(const Problem& problem, const Assignment& assignment) {
  const int size = problem.host_group;
  std::vector<std::vector<RoundTime>> groups(problem.gpus / size);
  std::vector<StepTime> times(problem.gpus);
  for (const Unit& unit : problem.units) {
    const Grid& grid = problem.grid_of(unit);
    for (int i = unit.first; i < unit.first + unit.count; ++i) {
      const auto [gpu, micro_group, runs] = assignment[i];
      std::vector<RoundTime>& rounds = groups[gpu / size];
      if (micro_group >= count_of(rounds)) rounds.resize(micro_group + 1, RoundTime(problem));
      rounds[micro_group].add(problem.items[i], runs, gpu % size,
                              problem.items[i].holder != grid.shard_of(gpu));
    }
    const int first = grid.gpu(grid.replica_of(assignment[unit.first].gpu), 0);
    for (int gpu = first; gpu < first + grid.shards; ++gpu)
      times[gpu].seconds +=
          static_cast<double>(unit.numel) * kTrafficPerElement / problem.hardware.memory_bytes_per_second;
  }
  for (int group = 0; group < count_of(groups); ++group) {
    const std::vector<RoundTime>& rounds = groups[group];
    if (rounds.empty()) continue;
    // The first gather and the last scatter are exposed. Between them, transfers and computation overlap.
    double time = rounds.front().gather() + rounds.back().gather();
    double on_links = 0;
    double products = 0;
    for (const RoundTime& round : rounds) {
      time += round.path() + round.shared_transfers();
      products += round.path();
      on_links += 2 * round.gather() + round.shared_transfers();
    }
    time = std::max(time, on_links);
    for (int gpu = group * size; gpu < (group + 1) * size; ++gpu)
      times[gpu] = {times[gpu].seconds + time, time - products};
  }
  return times;
}

}  // namespace canzona
