#include "planner/search/level_time.h"

#include <algorithm>

#include "planner/estimate/bill.h"
#include "planner/estimate/updates.h"
#include "planner/search/descent.h"
#include "planner/search/micro_groups.h"
#include "planner/search/seeds.h"

namespace canzona {
namespace {

/// With each matrix's time on its host for its load, in the same unit. Nothing if that would overflow.
std::optional<Problem> in_time(const Problem& problem) {
  constexpr double kDeliveryBytes = 18;  // of an element: the norm, and the update of its weights
  constexpr int kBatch = 16;             // where equal matrices are small enough to share their launches
  UpdatePrices refreshing(problem, true), plain(problem, false);
  const auto period = static_cast<double>(refresh_period(problem.settings));
  std::vector<double> loads;
  for (const std::vector<Form>& forms : problem.forms) {
    double seconds = 0;
    for (const Form& form : forms) {
      const int batch = std::min(kBatch, batch_size(plain.traits(), form.rows, form.cols, kBatch));
      const auto each = [&](UpdatePrices& prices) {
        return prices.hosted(form.rows, form.cols, batch, false).seconds() / batch;
      };
      const double update = form.is_opaque
                                ? static_cast<double>(form.load) / problem.load_per_second
                                : (each(refreshing) + (period > 1 ? (period - 1) * each(plain) : 0)) / period;
      seconds += form.count * (update + kDeliveryBytes * area(form.rows, form.cols) / form.ways /
                                            problem.hardware.memory_bytes_per_second);
    }
    loads.push_back(seconds * problem.load_per_second);
  }
  Problem timed = all_hosted(problem);
  double total = 0;
  for (Item& item : timed.items) {
    if (total += loads[item.forms]; total > static_cast<double>(kMaxCost) / 2) return std::nullopt;
    if (item.spread == 0) item.total = item.load = 1 + static_cast<int64_t>(loads[item.forms]);
  }
  return timed;
}

}  // namespace

std::vector<Assignment> level_time(const Problem& problem, const Assignment& hosted, bool keep_owners) {
  // A profile whose links outrun its memory asks for level work alone.
  if (problem.hardware.tp_bytes_per_second >= problem.hardware.memory_bytes_per_second) return {};
  const std::optional<Problem> timed = in_time(problem);
  if (!timed) return {};
  const std::vector<int64_t> loads = gpu_loads(*timed, hosted);
  const int64_t least = std::max(std::accumulate(loads.begin(), loads.end(), int64_t{0}) / timed->gpus,
                                 std::ranges::max(timed->items, {}, &Item::load).load);
  const auto slowest = [&](const Assignment& tasks) { return std::ranges::max(gpu_loads(*timed, tasks)); };
  const int64_t before = std::ranges::max(loads);
  if (before <= least + least / 100) return {};

  std::vector<Assignment> found{hosted};
  if (!keep_owners) found.push_back(greedy_seed(*timed));
  for (Assignment& tasks : found)
    descend(*timed, {.goal = least + least / 500, .keep_owners = keep_owners}, tasks);
  std::erase_if(found, [&](const Assignment& tasks) { return slowest(tasks) > before - before / 200; });
  for (Assignment& tasks : found) {
    descend(*timed, {Measure::kMemory, 0, slowest(tasks) + slowest(tasks) / 200, keep_owners}, tasks);
    form_micro_groups(problem, tasks);
  }
  return found;
}

}  // namespace canzona
