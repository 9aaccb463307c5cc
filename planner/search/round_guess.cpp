#include "planner/search/round_guess.h"

#include <algorithm>

#include "schemas/work.h"

namespace canzona {

void RoundGuess::add(const Item& item, int runs, int host) {
  if (host >= count_of(hosts_)) hosts_.resize(host + 1);
  const Item priced = problem_.priced(item, runs);
  spread_ += priced.spread;
  hosts_[host].last += priced.load;
  hosts_[host].bytes += priced.moved_bytes;
  if (runs == 0) return;
  const Sharing& sharing = problem_.sharings[item.sharing];
  const Runs& how = problem_.in_runs(runs);
  const int64_t early = (how.core_weight() - how.core_weight(runs - 1)) * sharing.cube;
  hosts_[host].early += early;
  hosts_[host].last -= early;
  shared_spread_ += priced.spread;
  shared_bytes_ += runs * run_bytes(sharing.side, how.precision);
  runs_ = std::max(runs_, runs);
  ++shared_;
}

void RoundGuess::clear() {
  hosts_.clear();
  shared_bytes_ = 0;
  spread_ = shared_spread_ = shared_ = runs_ = 0;
}

double RoundGuess::busiest() const {
  int64_t most = 0;
  for (const Host& host : hosts_) most = std::max(most, host.early + host.last);
  return static_cast<double>(spread_ + most) / problem_.load_per_second;
}

double RoundGuess::path() const {
  Host most;
  for (const Host& host : hosts_) most = {std::max(most.early, host.early), std::max(most.last, host.last)};
  return static_cast<double>(spread_ + most.early + most.last) / problem_.load_per_second;
}

double RoundGuess::gather(int64_t most_bytes) const {
  int64_t bytes = 0;
  for (const Host& host : hosts_) bytes = std::max(bytes, std::min(host.bytes, most_bytes));
  return bytes == 0 ? 0 : links_.exchange_seconds(static_cast<double>(bytes));
}

double RoundGuess::shared_transfers() const {
  if (shared_ == 0) return 0;
  const Hardware& hardware = problem_.hardware;
  // On a ring, with uneven slices, a link may carry all of a collective's bytes.
  const double latency = links_.ring_seconds(0);
  const double on_links = links_.ring_seconds(shared_bytes_) - latency;
  const double products = static_cast<double>(shared_spread_) / problem_.load_per_second;
  const double hidden = shared_ > 1 ? std::min(on_links, products) / 2 : 0;
  constexpr double kPasses = 2;  // to pack a triangle, and to unpack one
  const double packing = kPasses * shared_bytes_ / hardware.memory_bytes_per_second;
  const int collectives = 1 + runs_ * (1 + std::min(shared_, problem_.host_group));
  return on_links - hidden + packing + collectives * latency +
         shared_ * (5 + 4 * runs_) * hardware.launch_seconds;
}

}  // namespace canzona
