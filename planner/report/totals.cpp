#include "planner/report/totals.h"

#include <algorithm>
#include <nlohmann/json.hpp>

namespace canzona {
namespace {

/// As NVIDIA names it, in units of 2^30 bytes. 0 if the profile is of no known GPU.
int64_t gpu_gigabytes(const Plan& plan) {
  constexpr std::array<int64_t, names_of(Gpu{}).size()> kGigabytes{80, 141, 180, 186};
  constexpr auto kNames = names_of(Gpu{});
  const size_t at = std::ranges::find(kNames, lower(plan.options.hardware.name)) - kNames.begin();
  return at < kNames.size() && plan.options.processor == Processor::kGpu ? kGigabytes[at] : 0;
}

}  // namespace

Totals::Totals(const Plan& plan) {
  const std::vector<Footprint> all = footprints(plan);
  for (const Footprint& footprint : all) bytes.push_back(footprint.total());
  fullest_gpu = static_cast<int>(std::ranges::max_element(bytes) - bytes.begin());
  fullest = all[fullest_gpu];
  for (const BucketTime& time : bucket_times(plan)) buckets = higher(buckets, time);
}

BucketTime higher(const BucketTime& a, const BucketTime& b) {
  return {std::max(a.seconds, b.seconds), std::max(a.exposed_seconds, b.exposed_seconds),
          std::max(a.bytes, b.bytes), std::max(a.launches, b.launches)};
}

std::string collectives_of(const Plan& plan) {
  std::string form = "none";
  for (const Buffer& buffer : plan.buffers) {
    if (buffer.update != Update::kMatrix || plan.grid(buffer).replicas == 1) continue;
    const std::string own = name_of(buffer.even ? Collectives::kEven : Collectives::kOwners);
    form = form == "none" || form == own ? own : "mixed";
  }
  return form;
}

std::string describe(const Footprint& footprint) {
  const auto size = [](int64_t bytes) { return format_bytes(static_cast<double>(bytes)); };
  return fmt::format("parameters {}, gradients {}, state {}, scratch {}", size(footprint.parameters),
                     size(footprint.gradients), size(footprint.state), size(footprint.scratch));
}

Json totals_to_json(const Footprint& fullest, const BucketTime& buckets) {
  return {{"max_total_bytes", fullest.total()},
          {"memory",
           {{"parameter_bytes", fullest.parameters},
            {"gradient_bytes", fullest.gradients},
            {"state_bytes", fullest.state},
            {"scratch_bytes", fullest.scratch}}},
          {"bucket_seconds", buckets.seconds},
          {"exposed_bucket_seconds", buckets.exposed_seconds},
          {"bucket_launches", buckets.launches},
          {"dp_bytes", static_cast<int64_t>(std::min(buckets.bytes, static_cast<double>(kMaxCost)))}};
}

std::optional<std::string> memory_note(const Plan& plan, const Footprint& fullest) {
  const int64_t gigabytes = gpu_gigabytes(plan);
  if (gigabytes == 0 || fullest.total() <= gigabytes << 30) return std::nullopt;
  return fmt::format(
      "This plan does not fit: its fullest GPU needs {} before any activations ({}), and the {} has {} GB of "
      "memory. Use more --tp, --fsdp, --pp or --ep{}.",
      format_bytes(static_cast<double>(fullest.total())), describe(fullest), plan.options.hardware.name,
      gigabytes, fullest.gradients > fullest.parameters ? ", or --gradient-dtype bf16" : "");
}

std::optional<std::string> memory_note(const Plan& plan, const std::vector<int64_t>& state_bytes) {
  const int64_t gigabytes = gpu_gigabytes(plan);
  if (gigabytes == 0) return std::nullopt;
  // Muon's scratch is a few copies of a micro-group. That of the others follows their factors.
  double most = 8 * static_cast<double>(plan.options.micro_group_bytes);
  const Ties ties = find_ties(plan);
  int64_t buffers = 0;
  const Topology& t = plan.topology;
  for (int stage = 0; stage < t.pp; ++stage) {
    for (int expert_rank = 0; expert_rank < t.ep; ++expert_rank) {
      const RankBuffers held(plan, t.grid(stage, expert_rank).first, ties, plan.options.dtype);
      buffers = std::max(buffers, held.parameter_bytes + held.gradient_bytes);
    }
  }
  most += static_cast<double>(buffers + std::ranges::max(state_bytes));
  if (plan.options.optimizer == "muon" && most < static_cast<double>(gigabytes << 30)) return std::nullopt;
  return memory_note(plan, std::ranges::max(footprints(plan), {}, &Footprint::total));
}

}  // namespace canzona
