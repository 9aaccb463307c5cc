#include "planner/report/analysis.h"

#include <algorithm>
#include <cmath>

#include "schemas/work.h"

namespace canzona {
namespace {

void add_geometry(const Plan& plan, Analysis& analysis) {
  std::map<std::pair<int, int>, std::vector<int64_t>> owned;  // by grid, then replica
  for (const Buffer& buffer : plan.buffers) {
    const int replicas = plan.grid(buffer).replicas;
    for (const Bucket& bucket : buffer.buckets) {
      ++analysis.buckets;
      analysis.buffer_numel += bucket.numel;
      for (const Slot& slot : bucket.slots)
        analysis.tensor_numel += plan.sharded(buffer, slot.tensor).slot_numel();
      if (buffer.update != Update::kMatrix) continue;
      const double even = static_cast<double>(bucket.numel) / replicas;
      analysis.communication_objective += even * (replicas - count_of(bucket.slices));
      std::vector<int64_t>& totals = owned[{buffer.stage, buffer.expert_rank}];
      totals.resize(replicas);
      for (const Slice& slice : bucket.slices) {
        analysis.communication_objective += std::abs(static_cast<double>(slice.end - slice.begin) - even);
        totals[slice.replica] += slice.end - slice.begin;
      }
    }
  }
  for (const auto& [grid, totals] : owned) {
    const double mean = std::accumulate(totals.begin(), totals.end(), 0.0) / count_of(totals);
    for (const int64_t total : totals)
      analysis.dp_objective = std::max(analysis.dp_objective, std::abs(static_cast<double>(total) - mean));
  }
}

}  // namespace

double imbalance(const std::vector<int64_t>& values) {
  const double total = std::accumulate(values.begin(), values.end(), 0.0);
  return total == 0 ? 1 : static_cast<double>(std::ranges::max(values)) * count_of(values) / total;
}

Ratios ratios(const std::vector<int64_t>& per_gpu, const Topology& topology) {
  std::vector<int64_t> by_dp(per_gpu.size() / topology.tp);
  std::vector<int64_t> by_tp(topology.tp);
  for (size_t gpu = 0; gpu < per_gpu.size(); ++gpu) {
    by_dp[gpu / topology.tp] += per_gpu[gpu];
    by_tp[gpu % topology.tp] += per_gpu[gpu];
  }
  return {imbalance(by_dp), imbalance(by_tp), imbalance(per_gpu)};
}

Analysis::Analysis(const Plan& plan)
    : flops(plan.topology.world()),
      work(plan.topology.world()),
      load(plan.topology.world()),
      state_bytes(canzona::state_bytes(plan, plan.options.dtype)),
      timelines(plan.topology.world() / plan.topology.host_group_size()) {
  for_each_matrix(plan, [&](const PlannedMatrix& m) { matrices.push_back(m); });
  const auto shareable = [&](const PlannedMatrix& m) {
    return can_share(plan, *m.buffer, m.slot->tensor, plan.sharded(*m.buffer, m.slot->tensor), m.matrix);
  };
  bound_is_for_hosts = plan.version > 1 && plan.options.share == Share::kNever &&
                       plan.topology.host_group_size() > 1 && std::ranges::any_of(matrices, shareable);
  for (const PlannedMatrix& m : matrices) {
    flops[m.task.gpu] += m.cost.flops;
    for (const Part& part : parts_of(plan, m)) {
      work[part.gpu] += part.work;
      load[part.gpu] += part.load;
    }
    shared += m.task.shared() ? 1 : 0;
    lower_bound_work = std::max(lower_bound_work, m.cost.work);
    Timeline& timeline = timelines[m.task.gpu / plan.topology.host_group_size()];
    timeline.resize(std::max(count_of(timeline), m.task.micro_group + 1));
    HostWork& hosted = timeline[m.task.micro_group][m.task.gpu];
    hosted = {hosted.flops + m.cost.flops, hosted.bytes + received_bytes(m.matrix)};
  }
  // Version 1 has no bound on work, and shares nothing: the largest matrix and the mean are two.
  const int64_t mean = ceil_div(std::accumulate(work.begin(), work.end(), int64_t{0}), count_of(work));
  lower_bound_work = plan.version == 1 ? std::max(lower_bound_work, mean) : plan.lower_bound_work;
  busiest_gpu = static_cast<int>(std::ranges::max_element(load) - load.begin());
  for (const PlannedMatrix& m : matrices) {
    if (limit != nullptr || load[m.task.gpu] != load[busiest_gpu] || load.size() == 1) continue;
    if (load_on(plan, m, m.task.gpu) != load[busiest_gpu]) continue;
    limit = &m;
    limit_can_be_shared = shareable(m);
    busiest_gpu = m.task.gpu;
  }
  if (plan.lower_bound_load > 0) {
    gap = static_cast<double>(load[busiest_gpu] - plan.lower_bound_load) /
          static_cast<double>(plan.lower_bound_load);
  }
  for (int group = 0; group < count_of(timelines); ++group) {
    int64_t path = 0;
    for (const auto& hosts : timelines[group]) {
      path += std::ranges::max_element(hosts, {}, [](const auto& host) {
                return host.second.flops;
              })->second.flops;
    }
    if (path > critical_path_flops) worst_group = group;
    critical_path_flops = std::max(critical_path_flops, path);
    most_micro_groups = std::max(most_micro_groups, count_of(timelines[group]));
  }
  add_geometry(plan, *this);
}

int64_t load_on(const Plan& plan, const PlannedMatrix& matrix, int gpu) {
  int64_t load = 0;
  for (const Part& part : parts_of(plan, matrix)) load += part.gpu == gpu ? part.load : 0;
  return load;
}

int64_t work_of(const Plan& plan, const PlannedMatrix& matrix) {
  int64_t work = 0;
  for (const Part& part : parts_of(plan, matrix)) work += part.work;
  return work;
}

std::string matrix_label(const Plan& plan, const PlannedMatrix& m) {
  const std::string part = plan.sharded(*m.buffer, m.slot->tensor).matrix_name(m.matrix);
  return plan.manifest.tensors[m.slot->tensor].name + (part.empty() ? "" : "[" + part + "]");
}

}  // namespace canzona
