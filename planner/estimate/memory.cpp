#include "planner/estimate/memory.h"

#include "planner/estimate/bill.h"
#include "planner/estimate/rounds.h"
#include "planner/estimate/updates.h"
#include "schemas/traffic.h"

namespace canzona {
namespace {

int64_t as_bytes(double bytes) {
  return static_cast<int64_t>(std::min(bytes, static_cast<double>(kMaxCost) / 4));
}

/// The largest need for each kind of working memory on one GPU, in bytes.
class Working {
 public:
  Working(const Problem& problem, const UpdatePrices& prices, const std::vector<PlannedRound>& rounds,
          int member)
      : prices_(prices), overlaps_(rounds.size() > 1) {
    for (const PlannedRound& round : rounds) {
      add_hosted(round.members[member]);
      waves_.resize(std::max(waves_.size(), round.waves.size()));
      for (size_t wave = 0; wave < round.waves.size(); ++wave) {
        double bytes = 0;
        for (const SharedMatrix& matrix : round.waves[wave]) {
          const Room room = prices.shared_room(problem.forms[matrix.item->forms][0]);
          bytes += room.own;
          raise(scratch_, room.scratch);
        }
        raise(waves_[wave], bytes);
      }
    }
  }

  /// In the order in which the engine asks for them.
  std::vector<double> allocations() const {
    std::vector<double> all{returned_, received_,  overlaps_ ? gathered_ : 0, overlaps_ ? packed_ : 0,
                            staged_,   directions_};
    all.insert(all.end(), waves_.begin(), waves_.end());
    all.push_back(scratch_);
    return all;
  }
  double solver_bytes() const { return solver_; }

 private:
  static void raise(double& most, double bytes) { most = std::max(most, bytes); }

  void add_hosted(const Holder& holder) {
    double returned = 0, staged = 0, elements = 0;
    for (const auto& [size, shape] : holder.shapes) {
      returned += shape.returned;
      staged += shape.staged;
      elements += area(size.first, size.second, shape.count);
      const int batch =
          std::min(shape.count, batch_size(prices_.traits(), size.first, size.second, shape.count));
      const Room room = prices_.hosted_room(size.first, size.second, batch);
      raise(scratch_, room.scratch);
      raise(solver_, room.solver);
    }
    raise(returned_, 4 * returned);
    raise(received_, 4 * holder.received);
    raise(gathered_, 4 * holder.gathered);
    raise(packed_, 4 * holder.packed);
    raise(staged_, 4 * staged);
    raise(directions_, prices_.direction_bytes() < 4 ? 2 * elements : 0);
  }

  const UpdatePrices& prices_;
  bool overlaps_;
  double returned_ = 0, received_ = 0, gathered_ = 0, packed_ = 0, staged_ = 0, directions_ = 0;
  double scratch_ = 0, solver_ = 0;
  std::vector<double> waves_;
};

int64_t lane_bytes(const Plan& plan, const RankBuffers& buffers) {
  int64_t bytes = 0;
  for (const bool experts : {false, true}) {
    for (const Lane& lane : lanes_of(route_gradients(plan, buffers, experts, DType::kFp32), buffers))
      bytes += 2 * (lane.inbox + lane.outbox);
  }
  return bytes;
}

/// The controls of all tensors, and about five tiles for each block of elements that a rank updates.
int64_t table_bytes(const Plan& plan, const RankBuffers& buffers) {
  int64_t owned = 0;
  for (const RankBucket& bucket : buffers.buckets) owned += bucket.owned().size();
  return 160 * int64_t{count_of(plan.manifest.tensors)} + owned / 80;
}

}  // namespace

std::vector<Footprint> footprints(const Plan& plan) {
  const Ties ties = find_ties(plan);
  const std::vector<int64_t> state = state_bytes(plan, plan.options.dtype);
  const int64_t workspace = plan.options.processor == Processor::kGpu ? kBlasWorkspaceBytes : 0;
  std::vector<Footprint> all;
  for (int stage = 0; stage < plan.topology.pp; ++stage) {
    const Problem problem = make_problem(plan, stage, Grain::kAnyCut);
    const Assignment assignment = stored_assignment(plan, stage);
    const UpdatePrices prices(problem, true);
    std::map<int, int64_t> lanes;  // by expert rank
    for (const std::vector<int>& items : items_by_group(problem, assignment)) {
      const std::vector<PlannedRound> rounds = lay_out_rounds(problem, assignment, items, prices.traits());
      for (int member = 0; member < problem.host_group; ++member) {
        const int rank = count_of(all);
        const RankBuffers buffers(plan, rank, ties, plan.options.dtype);
        const auto [lane, fresh] = lanes.try_emplace(plan.topology.expert_rank_of(rank));
        if (fresh && plan.options.gradient_dtype != DType::kFp32) lane->second = lane_bytes(plan, buffers);
        const Working working(problem, prices, rounds, member);
        SpareRoom spare(buffers);
        double scratch = working.solver_bytes();
        for (const double bytes : working.allocations()) scratch += spare.take(as_bytes(bytes)) ? 0 : bytes;
        all.push_back({buffers.parameter_bytes, buffers.gradient_bytes, state[rank],
                       as_bytes(scratch) + lane->second + workspace + table_bytes(plan, buffers)});
      }
    }
  }
  return all;
}

}  // namespace canzona
