#include "tools/run/dry.h"

#include <algorithm>
#include <cmath>
#include <nlohmann/json.hpp>

#include "planner/estimate/step_time.h"
#include "planner/report/analysis.h"
#include "runtime/dry/play.h"
#include "runtime/dry/replay.h"
#include "schemas/prices.h"
#include "schemas/step.h"
#include "schemas/support/files.h"

namespace canzona::run {
namespace {

/// The plan, with the hardware and the type that the command line gives.
Plan adjusted_plan(const RunOptions& options) {
  Plan plan = load_plan(options.plan);
  PlanOptions& given = plan.options;
  if (!options.hardware.empty()) given.hardware = load_hardware(options.hardware, given.processor);
  if (options.gpus_per_node > 0) given.hardware.gpus_per_node = options.gpus_per_node;
  for (const std::string& doubt : doubts_about(given.hardware)) fmt::print(stderr, "warning: {}\n", doubt);
  given.dtype = options.dtype.value_or(given.dtype);
  return plan;
}

/// A rank waits for the others of its TP group, so they are played too: in a large group, the busiest.
std::vector<int> companions(const Plan& plan, const std::vector<int64_t>& loads, int rank) {
  constexpr int kMost = 64;
  const int size = plan.topology.host_group_size();
  std::vector<int> ranks(size);
  std::iota(ranks.begin(), ranks.end(), rank / size * size);
  std::ranges::stable_sort(ranks, std::greater(),
                           [&](int other) { return std::pair(other == rank, loads[other]); });
  ranks.resize(std::min(size, kMost));
  return ranks;
}

std::string trace_events(int rank, const dry::Timeline& timeline, double start) {
  std::string text;
  for (const auto& [request, begin, end] : timeline.events) {
    const bool transfer = request->kind == dry::Request::kTransfer;
    text += trace_event(rank, transfer ? 1 : 0, transfer ? "collective" : request->phase,
                        (request->kind == dry::Request::kAwait ? "wait: " : "") + request->name,
                        1e6 * (start + begin), 1e6 * (end - begin));
  }
  return text;
}

class DryRun {
 public:
  explicit DryRun(const RunOptions& options) : options_(options), ranks_(options.ranks) {
    Plan plan = adjusted_plan(options);
    loads_ = Analysis(plan).load;
    if (ranks_.empty()) ranks_ = {slowest_step(plan).gpu};
    for (const auto& [name, value] : options.settings) plan.options.settings[name] = value;
    plan.settings =
        within("--set", [&] { return complete_settings(plan.options.optimizer, plan.options.settings); });
    plan_ = std::make_shared<const Plan>(std::move(plan));
  }

  void run() {
    Json reports = Json::array();
    std::vector<std::string> traces;
    for (const int rank : ranks_) {
      if (rank >= plan_->topology.world())
        reject("--rank is {}, but the plan's ranks are 0 to {}", rank, plan_->topology.world() - 1);
      reports.push_back(report(rank, traces.emplace_back(trace_tracks(rank))));
    }
    if (!options_.trace.empty()) write_file_atomically(options_.trace, format_trace(traces));
    fmt::print("{}", options_.json ? format_json({{"ranks", reports}}) : text(reports));
  }

 private:
  const dry::Played& played(int rank) {
    // With one queue, gathers that all start at once would all come before the forward pass.
    const int ahead = options_.gathers_ahead.value_or(options_.queues == 1 ? 1 : 0);
    const dry::PlayOptions how{plan_->options.dtype, scalar_of(options_.wire),
                               scalar_of(options_.tp_wire.value_or(options_.wire)), ahead, options_.tokens};
    if (!played_.contains(rank)) played_[rank] = dry::play(plan_, rank, how);
    return played_[rank];
  }

  /// Figures are means over a period of refreshes.
  Json report(int rank, std::string& trace) {
    const dry::Played& own = played(rank);
    const auto period = static_cast<double>(refresh_period(plan_->settings));
    Json json{{"rank", rank},
              {"state_bytes", own.state_bytes},
              {"scratch_bytes", own.scratch_bytes},
              {"device_bytes", own.device_bytes},
              {"zeroed_bytes", own.steps[0].zeroed_bytes}};
    MakeUp mean;
    double clock = 0;
    for (size_t kind = 0; kind < own.steps.size(); ++kind) {
      std::vector<dry::Recording> group;
      for (const int member : companions(*plan_, loads_, rank)) group.push_back(played(member).steps[kind]);
      const dry::Timeline timeline = dry::replay(group, 0, options_.queues == 1);
      MakeUp counted = timeline.update;
      counted.add({.memory_bytes = timeline.around.memory_bytes, .launches = timeline.around.launches});
      mean.add(counted, (kind == 0 ? 1 : period - 1) / period);
      if (plan_->settings.contains("precondition_frequency"))
        json[kind == 0 ? "refresh_step_seconds" : "plain_step_seconds"] = timeline.update.seconds();
      json["collective_launches"] = timeline.collective_launches;
      json["bucket_seconds"] = timeline.bucket_seconds;
      json["bucket_pass_seconds"] = timeline.around.pass_seconds;
      json["forward_seconds"] = timeline.forward.product_seconds;
      json["forward_wait_seconds"] = timeline.forward.wait_seconds;
      if (options_.trace.empty() || timeline.events.empty()) continue;
      clock -= std::ranges::min(timeline.events, {}, &dry::Event::begin).begin;
      trace += trace_events(rank, timeline, clock);
      clock += std::ranges::max(timeline.events, {}, &dry::Event::end).end;
    }
    json.update(make_up_to_json(mean));
    json["step_seconds"] = mean.seconds();
    return json;
  }

  std::string text(const Json& reports) const {
    const std::string& name = plan_->options.hardware.name;
    std::string out =
        fmt::format("{}, priced for {} with {}. Nothing was computed.\n", describe(plan_->topology),
                    name.empty() ? "the hardware profile" : printable(name),
                    options_.queues == 1 ? "one queue" : "several queues");
    for (const Json& r : reports) {
      const auto si = [&](const char* key, std::string_view unit) {
        return format_si(r[key].get<double>(), unit);
      };
      const auto size = [&](const char* key) { return format_bytes(r[key].get<double>()); };
      const auto line = [&](std::string_view what, const char* key, const std::string& more = "") {
        if (r.value(key, 0.0) > 0)
          out += fmt::format("  {:17}{:>9}{}{}\n", what, si(key, "s"), more.empty() ? "" : "  ", more);
      };
      out += fmt::format("\nrank {}\n", r["rank"].get<int>());
      line("step", "step_seconds", fmt::format("{} launches", r["launches"].get<int64_t>()));
      line("  products", "product_seconds", si("product_flops", "FLOP"));
      line("  memory passes", "pass_seconds", si("memory_bytes", "B"));
      line("  factorisations", "solver_seconds");
      line("  waits", "wait_seconds");
      line("with a refresh", "refresh_step_seconds");
      line("without", "plain_step_seconds");
      line("buckets", "bucket_seconds", "on the links, outside the step");
      line("  their passes", "bucket_pass_seconds", "to zero the gradients, and to add up bf16 ones");
      line("next forward", "forward_seconds", fmt::format("of products for {} tokens", options_.tokens));
      line("  waits", "forward_wait_seconds", "for the gathers");
      out += fmt::format("  {} launches of collectives; {} of gradients zeroed\n",
                         r["collective_launches"].get<int>(), size("zeroed_bytes"));
      out += fmt::format("  {} held, with {} of state and {} of scratch\n", size("device_bytes"),
                         size("state_bytes"), size("scratch_bytes"));
    }
    return out;
  }

  const RunOptions& options_;
  std::vector<int> ranks_;
  std::shared_ptr<const Plan> plan_;
  std::vector<int64_t> loads_;
  std::map<int, dry::Played> played_;
};

}  // namespace

void run_dry(const RunOptions& options) { DryRun(options).run(); }

}  // namespace canzona::run
