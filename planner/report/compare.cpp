#include "planner/report/compare.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "planner/estimate/step_time.h"
#include "planner/planner.h"
#include "planner/report/analysis.h"
#include "schemas/work.h"

namespace canzona {
namespace {

/// Bucket collectives.
void add_buffer(Method& method, const Plan& plan, const Buffer& buffer) {
  const Grid grid = plan.grid(buffer);
  int64_t link_numel = 0;
  for (const Bucket& bucket : buffer.buckets) {
    const std::vector<Slice> slices = slices_of(plan, buffer, bucket);
    int64_t smallest = count_of(slices) < grid.replicas ? 0 : bucket.numel;
    for (const Slice& slice : slices) smallest = std::min(smallest, slice.end - slice.begin);
    link_numel += bucket.numel - smallest;  // on a ring, every link carries all but one rank's slice
    if (buffer.update != Update::kMatrix) continue;
    ++method.matrix_buckets;
    method.padded_numel += bucket.numel;
    for (const Slot& slot : bucket.slots)
      method.matrix_numel += plan.sharded(buffer, slot.tensor).slot_numel();
  }
  for (int i = 0; i < grid.replicas * grid.shards; ++i) {
    method.gpus[grid.gpu(i / grid.shards, i % grid.shards)].dp_bytes +=
        static_cast<double>(link_numel * (4 + bytes_of(buffer.dtype.value_or(plan.options.dtype))));
  }
}

void add_tp_bytes(Method& method, const Plan& plan, const PlannedMatrix& m) {
  const Grid grid = plan.grid(*m.buffer);
  const ShardedTensor sharded = plan.sharded(*m.buffer, m.slot->tensor);
  const int first = grid.gpu(grid.replica_of(m.task.gpu), 0);
  const auto bytes = static_cast<double>(received_bytes(m.matrix));
  if (const int holder = sharded.replicated() ? -1 : sharded.holder(m.matrix); holder >= 0) {
    for (const int gpu : {first + holder, m.task.gpu})
      method.gpus[gpu].tp_bytes += first + holder == m.task.gpu ? 0 : bytes;
    return;
  }
  const double piece = bytes / (sharded.splits_stack() ? grid.shards : sharded.ways());
  const Precision precision =
      m.task.shared() ? Runs::shared(plan.settings, plan.options.processor).precision : Precision::kFp32;
  const double shared = m.task.runs * run_bytes(std::min(m.matrix.rows, m.matrix.cols), precision);
  for (int gpu = first; gpu < first + grid.shards; ++gpu)
    method.gpus[gpu].tp_bytes += m.task.shared() ? shared : (gpu == m.task.gpu ? bytes - piece : piece);
}

Method method_of(const Plan& plan) {
  const Analysis analysis(plan);
  const std::vector<StepTime> times = step_times(plan);
  Method method{name_of(plan.options.strategy)};
  for (int gpu = 0; gpu < plan.topology.world(); ++gpu)
    method.gpus.push_back(
        {analysis.flops[gpu], analysis.work[gpu], analysis.state_bytes[gpu], 0, 0, times[gpu].seconds()});
  for (const Buffer& buffer : plan.buffers) add_buffer(method, plan, buffer);
  for (const PlannedMatrix& m : analysis.matrices) add_tp_bytes(method, plan, m);
  return method;
}

struct Row {
  std::string name;
  GpuCost most;  // each figure on the GPU where it is highest
  Ratios flops;
  Ratios work;
  Ratios memory;
  double padding;
};

Row row_of(const Method& method, const Topology& topology) {
  GpuCost most;
  std::vector<int64_t> flops;
  std::vector<int64_t> work;
  std::vector<int64_t> bytes;
  for (const GpuCost& gpu : method.gpus) {
    most = {std::max(most.flops, gpu.flops),
            std::max(most.work, gpu.work),
            std::max(most.state_bytes, gpu.state_bytes),
            std::max(most.tp_bytes, gpu.tp_bytes),
            std::max(most.dp_bytes, gpu.dp_bytes),
            std::max(most.step_seconds, gpu.step_seconds)};
    // Divided so that the totals of a method that repeats everything on every GPU stay in range.
    const int64_t divisor =
        method.gpus[0].flops > kMaxCost / count_of(method.gpus) / 2 ? count_of(method.gpus) : 1;
    flops.push_back(gpu.flops / divisor);
    work.push_back(gpu.work / divisor);
    bytes.push_back(gpu.state_bytes / divisor);
  }
  const double padding = static_cast<double>(method.padded_numel - method.matrix_numel) /
                         static_cast<double>(std::max<int64_t>(1, method.matrix_numel));
  return {method.name, most, ratios(flops, topology), ratios(work, topology), ratios(bytes, topology),
          padding};
}

/// A line for each measure on which another method beats the last one by more than 1%.
std::string losses(const std::vector<Row>& rows) {
  std::string out;
  const auto note = [&](std::string_view measure, auto field) {
    const Row& best = *std::ranges::min_element(rows, {}, [&](const Row& row) { return row.most.*field; });
    const auto ours = static_cast<double>(rows.back().most.*field);
    const auto theirs = static_cast<double>(best.most.*field);
    if (theirs < 0.99 * ours)
      out += fmt::format("  {}: {} has {:.0f}% less\n", measure, best.name, 100 * (1 - theirs / ours));
  };
  note("busiest GPU", &GpuCost::work);
  note("state memory", &GpuCost::state_bytes);
  note("DP bytes", &GpuCost::dp_bytes);
  note("TP bytes", &GpuCost::tp_bytes);
  note("estimated step", &GpuCost::step_seconds);
  return out.empty() ? "joint loses on no measure here.\n" : "Where joint loses:\n" + out;
}

}  // namespace

std::vector<Method> compare(const Manifest& manifest, const Topology& topology, PlanOptions options) {
  std::vector<Method> methods;
  const int64_t limit = options.max_state_bytes;
  for (const Strategy strategy : {Strategy::kAsc, Strategy::kLbAsc, Strategy::kJoint}) {
    options.strategy = strategy;
    options.max_state_bytes = strategy == Strategy::kJoint ? limit : 0;  // the others cannot aim for one
    const Plan plan = make_plan(manifest, topology, options);
    if (methods.empty()) methods = baselines(plan);
    methods.push_back(method_of(plan));
  }
  return methods;
}

std::string comparison_text(const std::vector<Method>& methods, const Topology& topology) {
  constexpr std::string_view kLine = "{:23}{:>11}{:>8}{:>7}{:>10}{:>7}{:>9}{:>10}{:>10}{:>10}\n";
  std::string out =
      fmt::format("{}. Each figure is for the GPU where it is highest.\n\n", describe(topology));
  out += fmt::format("{:34}{:>15}{:>17}{:9}{:>20}{:>10}\n", "", "work max/mean", "state memory", "",
                     "bytes moved", "estimated");
  out +=
      fmt::format(kLine, "method", "busiest GPU", "DP", "GPU", "max", "/mean", "padding", "DP", "TP", "step");
  std::vector<Row> rows;
  for (const Method& method : methods) {
    const Row& r = rows.emplace_back(row_of(method, topology));
    const auto ratio = [](double value) { return fmt::format("{:.{}f}", value, value < 10 ? 3 : 1); };
    out += fmt::format(kLine, r.name, format_si(static_cast<double>(r.most.work), "FLOP"), ratio(r.work.dp),
                       ratio(r.work.gpu), format_bytes(static_cast<double>(r.most.state_bytes)),
                       ratio(r.memory.gpu), fmt::format("{:.1f}%", 100 * r.padding),
                       format_bytes(r.most.dp_bytes), format_bytes(r.most.tp_bytes),
                       format_si(r.most.step_seconds, "s"));
  }
  return out + "\n" + losses(rows) +
         "The step time is an estimate from a hardware profile (--hardware), not a measurement.\n";
}

std::string comparison_json(const std::vector<Method>& methods, const Topology& topology) {
  Json json;
  for (const Method& method : methods) {
    const Row r = row_of(method, topology);
    json["methods"].push_back(
        {{"name", r.name},
         {"busiest_flops", r.most.flops},
         {"busiest_work", r.most.work},
         {"work_imbalance", {{"dp", r.work.dp}, {"tp", r.work.tp}, {"gpu", r.work.gpu}}},
         {"flops_imbalance", {{"dp", r.flops.dp}, {"tp", r.flops.tp}, {"gpu", r.flops.gpu}}},
         {"max_state_bytes", r.most.state_bytes},
         {"memory_imbalance", {{"dp", r.memory.dp}, {"tp", r.memory.tp}, {"gpu", r.memory.gpu}}},
         {"matrix_buckets", method.matrix_buckets},
         {"matrix_numel", method.matrix_numel},
         {"padded_numel", method.padded_numel},
         {"padding", r.padding},
         {"dp_bytes", static_cast<int64_t>(r.most.dp_bytes)},
         {"tp_bytes", static_cast<int64_t>(r.most.tp_bytes)},
         {"estimated_step_seconds", r.most.step_seconds}});
  }
  return format_json(json);
}

}  // namespace canzona
