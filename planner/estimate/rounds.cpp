#include "planner/estimate/rounds.h"

#include "planner/estimate/bill.h"

namespace canzona {
namespace {

class RoundBuilder {
 public:
  explicit RoundBuilder(const Problem& problem) : problem_(problem) {
    round_.members.resize(problem.host_group);
  }

  void add(const Item& item, Task task) {
    const Unit& unit = problem_.units[item.unit];
    const Grid& grid = problem_.grid_of(unit);
    const int host = task.gpu % problem_.host_group;
    const int first = host - grid.shard_of(task.gpu);
    const double weight_bytes = unit.master_bytes > 0 ? 12 : 8;
    if (task.shared()) return shared_.push_back({&item, host, task.runs, weight_bytes});
    for (const Form& form : problem_.forms[item.forms]) {
      const int at = form.shard >= 0 ? first + form.shard : host;
      HostedShape& shape = round_.members[at].shapes[{form.rows, form.cols}];
      const double numel = area(form.rows, form.cols, form.count);
      shape.count += form.count;
      if (form.is_opaque) add_given(shape, item, form);
      const bool stays =
          grid.shards == 1 || form.shard >= 0 || (item.holder >= 0 && first + item.holder == host);
      shape.staged += stays && form.in_one_piece ? 0 : numel;
      if (stays) {
        shape.kept += numel;
        shape.kept_bytes += numel * weight_bytes;
      } else if (item.holder >= 0) {
        shape.returned += numel;
        round_.members[host].gathered += numel;
        hold(round_.members[first + item.holder], numel, numel, weight_bytes);
      } else {
        spread(shape, form, host, {first, grid.shards}, weight_bytes);
      }
    }
  }

  PlannedRound finish() {
    for (const auto& [shards, each] : on_all_) {
      for (int member = shards.first; member < shards.first + shards.second; ++member) {
        Holder& holder = round_.members[member];
        holder.packed += each.packed;
        holder.received += each.received;
        holder.received_bytes += each.received_bytes;
      }
    }
    std::vector<WaveMember> members;
    for (const SharedMatrix& matrix : shared_) {
      const Form& form = problem_.forms[matrix.item->forms][0];
      members.push_back({0, matrix.runs, form.rows, form.cols});
    }
    for (const std::vector<int>& indices : deal_waves(members)) {
      std::vector<SharedMatrix>& wave = round_.waves.emplace_back();
      for (const int index : indices) wave.push_back(shared_[index]);
    }
    return std::move(round_);
  }

 private:
  static void hold(Holder& holder, double packed, double received, double weight_bytes) {
    holder.packed += packed;
    holder.received += received;
    holder.received_bytes += received * weight_bytes;
  }

  void add_given(HostedShape& shape, const Item& item, const Form& form) const {
    const auto load = static_cast<double>(form.load * form.count);
    shape.given_count += form.count;
    shape.given.add(
        {.product_flops = static_cast<double>(form.shard >= 0 ? form.flops * form.count : item.flops),
         .launches = static_cast<double>(form.count),
         .product_seconds = load / problem_.load_per_second});
  }

  /// Every shard has an equal piece. Where several have the same, one sends it, and all get the direction.
  void spread(HostedShape& shape, const Form& form, int host, std::pair<int, int> shards,
              double weight_bytes) {
    const double piece = area(form.rows, form.cols) / form.ways;
    const double sent = piece * (form.ways - 1) / (shards.second - 1);
    hold(on_all_[shards], sent, piece, weight_bytes);
    Holder& own = round_.members[host];
    own.gathered += piece * (form.ways - 1);
    shape.returned += piece * (shards.second - 1);
    const bool has_copies = form.ways < shards.second;  // the host then takes its own from the wire too
    hold(own, -sent, has_copies ? 0 : -piece, weight_bytes);
    shape.kept += has_copies ? 0 : piece;
    shape.kept_bytes += has_copies ? 0 : piece * weight_bytes;
    if (form.ways == 1 && form.in_one_piece) shape.staged -= piece;
  }

  const Problem& problem_;
  PlannedRound round_;
  std::vector<SharedMatrix> shared_;
  std::map<std::pair<int, int>, Holder> on_all_;  // by the first member and their number
};

/// With no one to exchange with, each batch is a round.
std::vector<PlannedRound> in_batches(const PlannedRound& all, const DeviceTraits& traits) {
  std::vector<PlannedRound> rounds;
  for (const auto& [size, shape] : all.members[0].shapes) {
    const int each = batch_size(traits, size.first, size.second, shape.count);
    for (int first = 0; first < shape.count; first += each) {
      const int count = std::min(each, shape.count - first);
      const double part = static_cast<double>(count) / shape.count;
      HostedShape& batch = rounds.emplace_back().members.emplace_back().shapes[size];
      batch = {count, part * shape.staged, part * shape.kept, part * shape.kept_bytes};
      batch.given.add(shape.given, part);
      batch.given_count = std::clamp(shape.given_count - first, 0, count);
    }
  }
  return rounds;
}

}  // namespace

std::vector<std::vector<int>> items_by_group(const Problem& problem, const Assignment& assignment) {
  std::vector<std::vector<int>> groups(problem.gpus / problem.host_group);
  for (int i = 0; i < count_of(assignment); ++i) groups[assignment[i].gpu / problem.host_group].push_back(i);
  return groups;
}

std::vector<PlannedRound> lay_out_rounds(const Problem& problem, const Assignment& assignment,
                                         std::span<const int> items, const DeviceTraits& traits) {
  const bool alone = problem.host_group == 1;
  std::vector<RoundBuilder> builders;
  for (const int index : items) {
    const int round = alone ? 0 : assignment[index].micro_group;
    while (count_of(builders) <= round) builders.emplace_back(problem);
    builders[round].add(problem.items[index], assignment[index]);
  }
  std::vector<PlannedRound> rounds;
  rounds.reserve(builders.size());
  for (RoundBuilder& builder : builders) rounds.push_back(builder.finish());
  return alone && !rounds.empty() ? in_batches(rounds[0], traits) : rounds;
}

}  // namespace canzona
