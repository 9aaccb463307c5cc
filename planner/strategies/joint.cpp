// Looks for the best plan with hosts alone, and for the best with shared matrices, and takes the faster. For
// the first it tries several starting points, improves each, and stops as soon as one meets the lower bound.

#include <algorithm>
#include <limits>

#include "planner/estimate/step_time.h"
#include "planner/search/bound.h"
#include "planner/search/descent.h"
#include "planner/search/even_slices.h"
#include "planner/search/group_search.h"
#include "planner/search/in_order.h"
#include "planner/search/level_time.h"
#include "planner/search/micro_groups.h"
#include "planner/search/seeds.h"
#include "planner/search/sharing.h"
#include "planner/strategies/strategies.h"

namespace canzona {
namespace {

/// Hosts of one group may drift a micro-group apart, so the busiest GPU says more about time than the path
/// does.
auto merit(const Score& s) {
  return std::tuple(__int128{16} * s.busiest + s.path, s.peak_bytes, s.group_peak_bytes);
}

class Search {
 public:
  Search(const Problem& problem, const PlanOptions& options, int64_t bound, const Assignment& paper)
      : problem_(problem),
        options_(options),
        bound_(bound),
        best_{paper, score(problem, paper)},
        paper_(best_.score),
        offered_{best_} {}

  /// The fastest assignment found, and never one that is slower than the paper's by either measure.
  Candidate run() {
    if (options_.keep_order) {
      search_in_order();
    } else {
      search_freely();
    }
    level(best_.tasks);
    // The last fraction of a percent of speed can cost much memory. Such plans are as good as equally fast.
    const auto speed = std::get<0>(merit(best_.score));
    const int64_t worthwhile = best_.score.peak_bytes - best_.score.peak_bytes / 10;
    const auto rank = [&](const Candidate& c) {
      const bool saves =
          std::get<0>(merit(c.score)) <= speed + speed / 500 && c.score.peak_bytes < worthwhile;
      return std::pair(saves ? c.score.peak_bytes : kMaxCost, merit(c.score));
    };
    return std::ranges::min(offered_, {}, rank);
  }

 private:
  bool optimal() const { return best_.score.path <= bound_; }

  void offer(Assignment tasks) {
    const Score found = score(problem_, tasks);
    if (found.busiest > paper_.busiest || found.path > paper_.path) return;
    offered_.push_back({std::move(tasks), found});
    if (merit(found) < merit(best_.score)) best_ = offered_.back();
  }

  void level(Assignment tasks) {
    descend(problem_, {Measure::kMemory, 0, best_.score.busiest, options_.keep_order}, tasks);
    form_micro_groups(problem_, tasks);
    offer(std::move(tasks));
  }

  Assignment polish(Assignment seed) {
    descend(problem_, {.goal = bound_, .keep_owners = options_.keep_order}, seed);
    form_micro_groups(problem_, seed);
    offer(seed);
    return seed;
  }

  void search_in_order() {
    for (Assignment seed : {best_.tasks, lb_asc(problem_, 1, PaperCost::kFlops), asc(problem_)}) {
      for (int pass = 0; pass < 2 && !optimal(); ++pass) {
        recut_in_order(problem_, seed);
        seed = polish(std::move(seed));
      }
    }
  }

  void search_freely() {
    std::optional<GroupSearch> groups;
    if (GroupSearch::applies(problem_)) groups.emplace(problem_, bound_);
    const auto explore = [&](Assignment seed) {
      Assignment polished = polish(std::move(seed));
      if (groups) offer(groups->improve(polished));
      return polished;
    };
    const Assignment greedy = explore(greedy_seed(problem_));
    const bool dense = problem_.is_dense();
    if (!optimal() && dense) explore(free_seed(problem_, true));
    if (!optimal() && dense && problem_.host_group > 1) explore(free_seed(problem_, false));
    const bool spreads =
        std::ranges::any_of(problem_.units, [&](const Unit& unit) { return problem_.spreads(unit); });
    if (!optimal() && (spreads || !dense)) explore(whole_unit_seed(problem_, greedy));
  }

  const Problem& problem_;
  const PlanOptions& options_;
  int64_t bound_;
  Candidate best_;
  Score paper_;
  std::vector<Candidate> offered_;
};

/// `problem` with loads that are `share` memory and the rest time.
Problem blend(Problem problem, double share) {
  double loads = 0;
  double bytes = 1;
  const auto bytes_of = [&](const Item& item) {
    const Unit& unit = problem.units[item.unit];
    return static_cast<double>(item.state_bytes) + static_cast<double>(unit.master_bytes) / unit.count;
  };
  for (const Item& item : problem.items) {
    loads += static_cast<double>(item.load);
    bytes += bytes_of(item);
  }
  for (Item& item : problem.items) {
    item.spread = 0;
    item.sharing = -1;
    item.total = item.load =
        1 + static_cast<int64_t>(1e15 * ((1 - share) * static_cast<double>(item.load) / loads +
                                         share * bytes_of(item) / bytes));
  }
  return problem;
}

/// Gives up speed for memory: the fastest candidate within the limit, or else the smallest.
Candidate fit_memory(const Problem& problem, const PlanOptions& options, const Assignment& paper,
                     Candidate best) {
  const int64_t limit = options.max_state_bytes;
  const auto rank = [&](const Score& s) { return std::pair(std::max(s.peak_bytes, limit), merit(s)); };
  const Assignment fastest = best.tasks;
  const Score floor = score(problem, paper);
  if (rank(floor) < rank(best.score)) best = {paper, floor};
  const auto offer = [&](Assignment tasks) {
    form_micro_groups(problem, tasks);
    const Score found = score(problem, tasks);
    if (floor.peak_bytes <= limit && (found.busiest > floor.busiest || found.path > floor.path)) return;
    if (rank(found) < rank(best.score)) best = {std::move(tasks), found};
  };
  std::vector<Assignment> starts{fastest, paper};
  for (const double share : {0.3, 0.6, 1.0}) {
    const Problem blended = blend(problem, share);
    starts.push_back(
        Search(blended, options, lower_bound(blended), lb_asc(blended, 1, PaperCost::kFlops)).run().tasks);
  }
  // None of these depends on the limit, so the least peak among them is a limit that will work.
  for (Assignment& tasks : starts) {
    offer(tasks);
    descend(problem, {.lower = Measure::kMemory, .keep_owners = options.keep_order}, tasks);
    offer(tasks);
  }
  if (best.score.peak_bytes > limit) return best;
  for (Assignment& tasks : starts) {
    descend(problem, {Measure::kLoad, 0, limit, options.keep_order}, tasks);
    offer(tasks);
  }
  return best;
}

struct Found {
  const Problem* problem = nullptr;  // whose units it keeps whole
  Candidate candidate;
  double seconds = 0;
  double waits = 0;            // seconds, on the GPU of the slowest group that waits least
  double busiest_seconds = 0;  // of the most work on a GPU, at the full rate

  /// Level work holds on any hardware, and the estimate only on the profile's. So it settles close calls.
  double merit() const { return seconds + busiest_seconds / 4; }
  /// Level work is worth nothing if it costs both time and memory.
  bool beats(const Found& other) const {
    const int64_t peak = other.candidate.score.peak_bytes;
    return seconds < 0.99 * other.seconds && candidate.score.peak_bytes < peak - peak / 50;
  }
};

Found timed(const Problem& problem, Candidate candidate) {
  const std::vector<StepTime> times = step_times(problem, candidate.tasks);
  const auto slowest = std::ranges::max_element(times, {}, &StepTime::seconds);
  const auto group = std::span(times).subspan(
      (slowest - times.begin()) / problem.host_group * problem.host_group, problem.host_group);
  const auto waits = [](const StepTime& time) { return time.mean.wait_seconds; };
  const double busiest = static_cast<double>(candidate.score.busiest) / problem.load_per_second;
  return {&problem, std::move(candidate), slowest->seconds(), waits(std::ranges::min(group, {}, waits)),
          busiest};
}

/// Nothing hides the first gather and the last scatter, so halves the micro-groups while that pays, and their
/// critical path stays within `longest_path`.
Found with_shorter_rounds(Found best, int64_t longest_path = kMaxCost) {
  const Problem& problem = *best.problem;
  const auto [busiest, path, peak, group_peak] = best.candidate.score;
  if (problem.host_group == 1 || best.waits < 0.02 * best.seconds) return best;
  longest_path = std::min(longest_path, std::max(path, busiest + busiest / 40));
  Problem halved = as_priced(problem, best.candidate.tasks);
  std::vector<int64_t> bytes(problem.gpus);
  for (size_t i = 0; i < halved.items.size(); ++i)
    bytes[best.candidate.tasks[i].gpu] += halved.items[i].bytes;
  const int64_t largest = std::ranges::max(halved.items, {}, &Item::bytes).bytes;
  halved.cap_bytes = std::min(halved.cap_bytes, std::ranges::max(bytes));
  for (int halvings = 0; halvings < 3 && halved.cap_bytes > largest; ++halvings) {
    halved.cap_bytes = std::max(largest, halved.cap_bytes / 2);
    Assignment tasks = best.candidate.tasks;
    form_micro_groups(halved, tasks);
    const Score found = score(problem, tasks);
    Found next = timed(problem, {std::move(tasks), found});
    if (next.seconds > 1.02 * best.seconds) break;
    if (found.path <= longest_path && next.seconds < 0.99 * best.seconds) best = std::move(next);
  }
  return best;
}

/// The fastest way to level the time that beats `by_work`, or else that. It has no more work on its busiest
/// GPU than the paper's plan, and no longer a critical path.
Found levelled(const Found& by_work, const PlanOptions& options, const Score& paper) {
  const Problem& problem = *by_work.problem;
  Found best = by_work;
  for (Assignment& tasks : level_time(problem, by_work.candidate.tasks, options.keep_order)) {
    const Score found = score(problem, tasks);
    if (found.busiest > paper.busiest || found.path > paper.path ||
        found.peak_bytes >= by_work.candidate.score.peak_bytes)
      continue;
    Found next = with_shorter_rounds(timed(problem, {std::move(tasks), found}), paper.path);
    if (next.beats(by_work) && next.seconds < best.seconds) best = std::move(next);
  }
  return best;
}

Found best_hosted(const Stage& stage, const PlanOptions& options, const Assignment& paper) {
  const int64_t bound = stage.hosted_bound;
  const Score papers = score(stage.coarse, paper);
  const Problem* problem = &stage.coarse;
  Candidate best = Search(stage.coarse, options, bound, paper).run();
  // Cutting between the parts of a tensor makes more buckets, so it has to pay.
  if (stage.fine.units.size() > stage.coarse.units.size() && best.score.busiest > bound + bound / 1000) {
    Candidate finer = Search(stage.fine, options, bound, best.tasks).run();
    if (finer.score.busiest < best.score.busiest - best.score.busiest / 1000) {
      problem = &stage.fine;
      best = std::move(finer);
    }
  }
  return levelled(with_shorter_rounds(timed(*problem, std::move(best)), papers.path), options, papers);
}

/// The best of those that are no slower than `most_seconds`, if there is one.
std::optional<Found> best_shared(const Stage& stage, const PlanOptions& options, const Found* hosted,
                                 double most_seconds) {
  std::optional<Found> best;
  const auto try_on = [&](const Problem& problem, double margin) {
    const bool seeded = hosted != nullptr && (hosted->problem == &stage.coarse || &problem == &stage.fine);
    if (!seeded && (options.keep_order || !can_deal_by_kind(problem))) return;
    for (Assignment& tasks :
         search_shared(problem, options, seeded ? hosted->candidate.tasks : Assignment())) {
      const Score found = score(problem, tasks);
      Found next = with_shorter_rounds(timed(problem, {std::move(tasks), found}));
      if (next.seconds <= most_seconds && (!best || next.merit() < margin * best->merit()))
        best = std::move(next);
    }
  };
  try_on(stage.coarse, 1);
  if (stage.fine.units.size() > stage.coarse.units.size()) try_on(stage.fine, 0.999);
  return best;
}

Found fastest(const Stage& stage, const PlanOptions& options) {
  const Problem& problem = stage.coarse;
  const int64_t limit = options.max_state_bytes > 0 ? options.max_state_bytes : kMaxCost;
  const bool always = options.share == Share::kAlways && !problem.sharings.empty();
  constexpr double kAnyTime = std::numeric_limits<double>::infinity();
  // With few matrices for each GPU, sharing often beats anything that hosts alone could do.
  const bool few = count_of(problem.items) <= 16 * problem.gpus;
  if (problem.has_spread() && can_deal_by_kind(problem) && !options.keep_order && (few || always)) {
    const Found shared = *best_shared(stage, options, nullptr, kAnyTime);
    const bool unbeatable =
        shared.seconds < static_cast<double>(stage.hosted_bound) / problem.load_per_second;
    if (always || (unbeatable && shared.candidate.score.peak_bytes <= limit)) return shared;
  }

  const Assignment paper = lb_asc(stage.nominal, options.alpha, options.cost);
  Found hosted = best_hosted(stage, options, paper);
  const std::vector<int64_t> loads = gpu_loads(problem, hosted.candidate.tasks);
  const bool level = static_cast<double>(hosted.candidate.score.busiest) * problem.gpus <
                     1.02 * std::accumulate(loads.begin(), loads.end(), 0.0);
  std::optional<Found> shared;
  if (problem.has_spread() && (always || (few && can_deal_by_kind(problem)) || !level))
    shared = best_shared(stage, options, &hosted, always ? kAnyTime : hosted.seconds);
  const auto peak = [&](const Found& found) { return std::max(limit, found.candidate.score.peak_bytes); };
  if (always) return *shared;
  if (shared && peak(*shared) == limit && (shared->merit() < 0.995 * hosted.merit() || shared->beats(hosted)))
    return *shared;
  if (peak(hosted) > limit)
    hosted.candidate = fit_memory(*hosted.problem, options, paper, std::move(hosted.candidate));
  return shared && peak(*shared) < peak(hosted) ? *shared : hosted;
}

}  // namespace

Candidate joint(const Stage& stage, const PlanOptions& options) {
  Found best = fastest(stage, options);
  if (!options.keep_order) spread_over_buckets(*best.problem, best.candidate.tasks);
  rotate_hosts(*best.problem, best.candidate.tasks);
  return std::move(best.candidate);
}

}  // namespace canzona
