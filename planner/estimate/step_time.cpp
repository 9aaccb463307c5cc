#include "planner/estimate/step_time.h"

#include "planner/estimate/bill.h"
#include "planner/estimate/rounds.h"
#include "planner/estimate/updates.h"

namespace canzona {
namespace {

/// Takes the engine's place in play_rounds, for all members of a host group at once.
class PricedGroup {
 public:
  PricedGroup(const Problem& problem, UpdatePrices& prices, int first,
              const std::vector<PlannedRound>& rounds)
      : problem_(problem),
        prices_(prices),
        rounds_(rounds),
        members_(problem.host_group),
        links_(problem.links(first)),
        queues_(members_, false) {}

  /// `owned` has the bytes that the norm and AdamW take on each member.
  const Queues& run(std::span<const std::pair<double, double>> owned) {
    const int64_t words = problem_.tensors / 64 + 1;
    for (int member = 0; member < members_; ++member) {
      pass(member, 0, 3 + static_cast<int>(ceil_div(words, 256)));
      pass_if_any(member, owned[member].first);
    }
    if (problem_.world > 1) {
      const Links world(problem_.hardware, 0, 1, problem_.world, false);
      await(start(world.all_reduce_seconds(8.0 * (2 + problem_.tensors))));
    }
    for (int member = 0; member < members_; ++member) {
      pass(member, 0, 2);
      pass_if_any(member, owned[member].second);
    }
    play_rounds(*this, count_of(rounds_));
    if (is_hyperball()) finish_hyperball(owned);
    return queues_;
  }

  int waves(int round) const { return count_of(rounds_[round].waves); }
  Outline outline(int round, int wave) const { return prices_.outline(rounds_[round].waves[wave][0].runs); }

  void start_gather(int round) {
    double most = 0;
    for (int member = 0; member < members_; ++member) {
      const Holder& holder = rounds_[round].members[member];
      pass_if_any(member, (problem_.gradient_bytes + 4) * holder.packed);
      most = std::max({most, holder.packed, holder.gathered});
    }
    gather_ = travels(round) ? start(links_.exchange_seconds(4 * most)) : 0;
  }

  void update_hosted(int round) {
    await(gather_);
    for (int member = 0; member < members_; ++member) {
      double elements = 0;
      for (const auto& [size, shape] : rounds_[round].members[member].shapes)
        elements += prices_.scales_apart() ? area(size.first, size.second, shape.count) : shape.staged;
      pass_if_any(member, (4 + (members_ > 1 ? 4 : problem_.gradient_bytes)) * elements);
    }
    if (round + 1 < count_of(rounds_)) start_gather(round + 1);
    for (int member = 0; member < members_; ++member) {
      for (const auto& [size, shape] : rounds_[round].members[member].shapes) {
        queues_.work(member, shape.given);
        const int count = shape.count - shape.given_count;
        if (count == 0) continue;
        const int each = batch_size(prices_.traits(), size.first, size.second, count);
        for (int first = 0; first < count; first += each)
          queues_.work(member,
                       prices_.hosted(size.first, size.second, std::min(each, count - first), beside()));
      }
    }
  }

  void start_scatter(int round) {
    double most = 0;
    const auto for_each_shape = [&](const auto& visit) {
      for (int member = 0; member < members_; ++member) {
        for (const auto& [size, shape] : rounds_[round].members[member].shapes) {
          const int each = batch_size(prices_.traits(), size.first, size.second, shape.count);
          visit(member, shape, static_cast<int>(ceil_div(shape.count, each)));
        }
      }
    };
    std::vector<double> returned(members_);
    for_each_shape([&](int member, const HostedShape& shape, int batches) {
      pass_if_any(member, (prices_.direction_bytes() + 4) * shape.returned, batches);
      returned[member] += shape.returned;
    });
    for (int member = 0; member < members_; ++member)
      most = std::max({most, returned[member], rounds_[round].members[member].received});
    scatter_ = travels(round) ? start(links_.exchange_seconds(4 * most)) : 0;
    for_each_shape([&](int member, const HostedShape& shape, int batches) {
      pass_if_any(member, delivered(shape.kept, prices_.direction_bytes(), shape.kept_bytes), batches);
    });
  }

  void finish_scatter(int round) {
    await(scatter_);
    for (int member = 0; member < members_; ++member) {
      const Holder& holder = rounds_[round].members[member];
      pass_if_any(member, delivered(holder.received, 4, holder.received_bytes));
    }
  }

  void compute(int round, int index, int stage) {
    const std::vector<SharedMatrix>& wave = rounds_[round].waves[index];
    const bool is_last = stage + 1 == outline(round, index).stages;
    Exchange& exchange = exchanges_[index] = {};
    MakeUp on_all;
    double staged = 0;
    for (const SharedMatrix& matrix : wave) {
      const Form& form = problem_.forms[matrix.item->forms][0];
      const double numel = area(std::min(form.rows, form.cols), form.length);
      const StagePrice price = stage_price(matrix, form, stage);
      on_all.add(price.on_shards);
      queues_.work(matrix.host, price.on_host);
      exchange.kind = price.exchange;
      exchange.bytes[price.exchange == StagePrice::kSums ? 0 : matrix.host] += price.bytes;
      staged += stage == 0 && !form.in_one_piece ? numel : 0;
      if (is_last)
        on_all.add(price_pass(problem_.hardware,
                              delivered(numel, prices_.direction_bytes(), numel * matrix.weight_bytes)));
    }
    if (staged > 0) on_all.add(price_pass(problem_.hardware, (problem_.gradient_bytes + 4) * staged));
    for (int member = 0; member < members_; ++member) queues_.work(member, on_all);
  }

  void send(int /*round*/, int index) {
    Exchange& exchange = exchanges_[index];
    if (exchange.kind == StagePrice::kNone || std::exchange(exchange.started, true)) return;
    double total = 0;
    std::vector<double> slices(members_);
    for (const auto& [host, bytes] : exchange.bytes) total += slices[host] = bytes;
    if (total == 0) return;
    if (exchange.kind == StagePrice::kSums) {
      exchange.end = start(links_.ring_seconds(total * (members_ - 1)));
    } else if (exchange.kind == StagePrice::kToHost || std::ranges::min(slices) * members_ == total) {
      exchange.end = start(links_.slices_seconds(slices));
    } else {
      for (const auto& [host, bytes] : exchange.bytes) exchange.end = start(links_.rooted_seconds(bytes));
    }
  }

  void receive(int /*round*/, int index) {
    const Exchange exchange = std::exchange(exchanges_[index], {});
    await(exchange.end);
    for (int member = 0; member < members_ && exchange.kind == StagePrice::kSums && exchange.end > 0;
         ++member)
      pass(member, 0);
  }

 private:
  /// What a wave's last stage asked for.
  struct Exchange {
    StagePrice::Exchange kind = StagePrice::kNone;
    std::map<int, double> bytes;  // by host
    bool started = false;
    double end = 0;
  };

  void pass(int member, double bytes, int launches = 1) {
    queues_.work(member, price_pass(problem_.hardware, bytes));
    for (int more = 1; more < launches; ++more) queues_.work(member, price_pass(problem_.hardware, 0));
  }
  /// Sums of shares of elements may leave a trace where there is nothing.
  void pass_if_any(int member, double bytes, int launches = 1) {
    if (bytes > 1e-3) pass(member, bytes, launches);
  }

  double start(double seconds) { return started_ = queues_.transfer(seconds); }
  void await(double end) {
    for (int member = 0; member < members_ && end > awaited_; ++member) queues_.wait_until(member, end);
    awaited_ = std::max(awaited_, end);
  }
  bool beside() const { return started_ > awaited_; }
  bool travels(int round) const {
    return std::ranges::any_of(rounds_[round].members,
                               [](const Holder& holder) { return holder.received > 1e-3; });
  }

  /// A measured cost is divided among the parts by their work.
  StagePrice stage_price(const SharedMatrix& matrix, const Form& form, int stage) const {
    StagePrice price = prices_.shared(form, matrix.runs, stage, beside());
    if (!form.is_opaque) return price;
    const Sharing& sharing = problem_.sharings[matrix.item->sharing];
    const auto timed = [&](const MakeUp& made, int64_t load) {
      return MakeUp{.product_flops = made.product_flops,
                    .launches = made.launches,
                    .product_seconds = static_cast<double>(load) / problem_.load_per_second};
    };
    const bool is_core = price.exchange == StagePrice::kFromHost;
    price.on_shards = timed(price.on_shards, price.exchange == StagePrice::kToHost ? sharing.most : 0);
    price.on_host = timed(
        price.on_host, is_core ? problem_.in_runs(matrix.runs).core_weight(stage / 2 - 1) * sharing.cube : 0);
    return price;
  }

  bool is_hyperball() const {
    return problem_.optimizer == "muon" && word_of(problem_.settings, "weight_decay_mode") == "hyperball";
  }
  /// Hyperball keeps the directions until it has their norms.
  double delivered(double elements, double direction_bytes, double weight_bytes) const {
    return elements * direction_bytes + (is_hyperball() ? 4 * elements : weight_bytes);
  }
  void finish_hyperball(std::span<const std::pair<double, double>> owned) {
    const bool masters =
        std::ranges::any_of(problem_.units, [](const Unit& unit) { return unit.master_bytes > 0; });
    const double weight_bytes = masters ? 12 : 8;
    const auto matrices = [&](int member) {
      const double gradient = problem_.gradient_bytes;
      return owned[member].first / gradient - owned[member].second / (16 + gradient + weight_bytes);
    };
    for (int member = 0; member < members_; ++member)
      pass(member, 3 * (4 + weight_bytes / 2) * matrices(member), 2);
    if (members_ > 1) await(start(links_.ring_seconds(0)));
    for (int member = 0; member < members_; ++member)
      pass(member, (4 + weight_bytes) * matrices(member), members_ > 1 ? 3 : 2);
  }

  const Problem& problem_;
  UpdatePrices& prices_;
  const std::vector<PlannedRound>& rounds_;
  int members_;
  Links links_;
  Queues queues_;
  double started_ = 0;  // the end of the last collective that was started,
  double awaited_ = 0;  // and that was awaited
  double gather_ = 0;
  double scatter_ = 0;
  std::map<int, Exchange> exchanges_;  // by wave
};

/// The bytes of the norm's pass, and of AdamW's, on each GPU.
std::vector<std::pair<double, double>> owned_bytes(const Problem& problem, const Assignment& assignment) {
  std::vector<std::array<int64_t, 2>> change(problem.gpus + 1);  // from one GPU to the next
  for (const Unit& unit : problem.units) {
    const Grid& grid = problem.grid_of(unit);
    const int first = grid.gpu(grid.replica_of(assignment[unit.first].gpu), 0);
    for (const auto& [gpu, sign] : {std::pair(first, 1), {first + grid.shards, -1}}) {
      change[gpu][0] += sign * unit.numel;
      change[gpu][1] += sign * unit.elementwise_numel;
    }
  }
  std::vector<std::pair<double, double>> bytes;
  const double gradient = problem.gradient_bytes;
  double matrices = 0, parts = 0;
  for (int gpu = 0; gpu < problem.gpus; ++gpu) {
    matrices += static_cast<double>(change[gpu][0]);
    parts += static_cast<double>(change[gpu][1]);
    const auto numel = static_cast<double>(problem.elementwise_numel[gpu]);
    // AdamW reads the gradient, and reads and writes all of the state, and the parameters.
    const auto state = static_cast<double>(problem.fixed_bytes[gpu]);
    bytes.emplace_back(gradient * (matrices + numel), (16 + gradient) * (numel + parts) + state + 12 * parts);
  }
  return bytes;
}

}  // namespace

std::vector<StepTime> step_times(const Problem& problem, const Assignment& assignment) {
  const int size = problem.host_group;
  const std::vector<std::vector<int>> groups = items_by_group(problem, assignment);
  const std::vector<std::pair<double, double>> owned = owned_bytes(problem, assignment);
  const auto period = static_cast<double>(refresh_period(problem.settings));
  std::array prices{UpdatePrices(problem, true), UpdatePrices(problem, false)};
  std::vector<StepTime> times(problem.gpus);
  for (int first = 0; first < problem.gpus; first += size) {
    const std::vector<PlannedRound> rounds =
        lay_out_rounds(problem, assignment, groups[first / size], prices[0].traits());
    for (int kind = 0; kind < (period > 1 ? 2 : 1); ++kind) {
      PricedGroup group(problem, prices[kind], first, rounds);
      const Queues& queues = group.run(std::span(owned).subspan(first, size));
      for (int member = 0; member < size; ++member) {
        StepTime& time = times[first + member];
        time.mean.add(queues.of(member), (kind == 0 ? 1 : period - 1) / period);
        (kind == 0 ? time.refresh_seconds : time.plain_seconds) = queues.now(member);
      }
    }
  }
  return times;
}

std::vector<StepTime> step_times(const Plan& plan) {
  std::vector<StepTime> times;
  for (int stage = 0; stage < plan.topology.pp; ++stage) {
    const std::vector<StepTime> more =
        step_times(make_problem(plan, stage, Grain::kAnyCut), stored_assignment(plan, stage));
    times.insert(times.end(), more.begin(), more.end());
  }
  return times;
}

SlowestStep slowest_step(const Plan& plan) {
  const std::vector<StepTime> times = step_times(plan);
  const double most = std::ranges::max(times, {}, &StepTime::seconds).seconds();
  const auto busiest = std::ranges::max_element(times, {}, [&](const StepTime& time) {
    return std::pair(time.seconds() >= 0.98 * most, time.seconds() - time.mean.wait_seconds);
  });
  SlowestStep slowest{static_cast<int>(busiest - times.begin()), *busiest};
  slowest.time.mean.wait_seconds += most - busiest->seconds();
  return slowest;
}

}  // namespace canzona
