#include "planner/report/compare.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "planner/estimate/step_time.h"
#include "planner/planner.h"
#include "planner/report/analysis.h"
#include "schemas/work.h"

namespace canzona {
namespace {

void add_padding(Method& method, const Plan& plan, const Buffer& buffer) {
  if (buffer.update != Update::kMatrix) return;
  int64_t numel = 0, padded = 0;
  const Grid grid = plan.grid(buffer);
  for (const Bucket& bucket : buffer.buckets) {
    padded += round_up(bucket.numel, buffer.even ? kSliceAlignment * grid.replicas : 1);
    for (const Slot& slot : bucket.slots) numel += plan.sharded(buffer, slot.tensor).slot_numel();
  }
  method.matrix_buckets += count_of(buffer.buckets);
  method.matrix_numel += numel;
  method.padded_numel += padded;
  for (int i = 0; i < grid.replicas * grid.shards; ++i) {
    GpuCost& gpu = method.gpus[grid.gpu(i / grid.shards, i % grid.shards)];
    gpu.matrix_numel += numel;
    gpu.padded_numel += padded;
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
  if (m.matrix.tile >= 0 || m.matrix.shard >= 0) {  // it may lie on only some of the shards
    const Region region = sharded.matrix_region(m.matrix);
    for (int shard = 0; shard < grid.shards; ++shard) {
      double held = 0;
      for (const Overlap& at : overlaps(sharded.shard_region(shard), region))
        held += 4 * static_cast<double>(at.rows * at.cols);
      method.gpus[first + shard].tp_bytes += first + shard == m.task.gpu ? bytes - held : held;
    }
    return;
  }
  const double piece = bytes / (sharded.splits_stack() ? grid.shards : sharded.ways());
  const Precision precision =
      m.task.shared() ? Runs::shared(plan.settings, plan.options.processor).precision : Precision::kFp32;
  const double shared = m.task.runs * run_bytes(std::min(m.matrix.rows, m.matrix.cols), precision);
  for (int gpu = first; gpu < first + grid.shards; ++gpu)
    method.gpus[gpu].tp_bytes += m.task.shared() ? shared : (gpu == m.task.gpu ? bytes - piece : piece);
}

struct Row {
  std::string name;
  Highest most;
  Ratios flops;
  Ratios work;
  Ratios memory;
};

Row row_of(const Method& method, const Topology& topology) {
  std::vector<int64_t> flops;
  std::vector<int64_t> work;
  std::vector<int64_t> bytes;
  // Divided so that the totals of a method that repeats everything on every GPU stay in range.
  const int64_t divisor =
      method.gpus[0].flops > kMaxCost / count_of(method.gpus) / 2 ? count_of(method.gpus) : 1;
  for (const GpuCost& gpu : method.gpus) {
    flops.push_back(gpu.flops / divisor);
    work.push_back(gpu.work / divisor);
    bytes.push_back(gpu.memory.state / divisor);
  }
  return {method.name, Highest(method), ratios(flops, topology), ratios(work, topology),
          ratios(bytes, topology)};
}

/// A line for each measure on which another method beats the last one by more than 1%.
std::string losses(const std::vector<Row>& rows) {
  std::string out;
  const auto note = [&](std::string_view measure, double (*figure)(const Highest&)) {
    const Row& best = *std::ranges::min_element(rows, {}, [&](const Row& row) { return figure(row.most); });
    const double ours = figure(rows.back().most), theirs = figure(best.most);
    if (theirs < 0.99 * ours)
      out += fmt::format("  {}: {} has {:.0f}% less\n", measure, best.name, 100 * (1 - theirs / ours));
  };
  note("busiest GPU", [](const Highest& most) { return static_cast<double>(most.work); });
  note("state memory", [](const Highest& most) { return static_cast<double>(most.state_bytes); });
  note("DP bytes", [](const Highest& most) { return most.buckets.bytes; });
  note("TP bytes", [](const Highest& most) { return most.tp_bytes; });
  note("estimated step", [](const Highest& most) { return most.step_seconds; });
  note("link time", [](const Highest& most) { return most.buckets.seconds; });
  note("link time not hidden", [](const Highest& most) { return most.buckets.exposed_seconds; });
  note("total memory", [](const Highest& most) { return static_cast<double>(most.memory.total()); });
  return out.empty() ? "joint loses on no measure here.\n" : "Where joint loses:\n" + out;
}

std::string totals_table(const std::vector<Row>& rows) {
  constexpr std::string_view kLine = "{:23}{:>11}{:>12}{:>10}{:>11}{:>12}{:>11}{:>10}{:>10}\n";
  std::string out =
      fmt::format("{:23}{:>33}{:>54}\n", "", "buckets on the links", "memory, without activations");
  out += fmt::format(kLine, "method", "time", "not hidden", "launches", "total", "parameters", "gradients",
                     "state", "scratch");
  const auto size = [](int64_t bytes) { return format_bytes(static_cast<double>(bytes)); };
  for (const Row& row : rows) {
    const BucketTime& time = row.most.buckets;
    const Footprint& memory = row.most.memory;
    out += fmt::format(kLine, row.name, format_si(time.seconds, "s"), format_si(time.exposed_seconds, "s"),
                       format_count(time.launches), size(memory.total()), size(memory.parameters),
                       size(memory.gradients), size(memory.state), size(memory.scratch));
  }
  return out;
}

}  // namespace

Highest::Highest(const Method& method) {
  for (const GpuCost& gpu : method.gpus) {
    flops = std::max(flops, gpu.flops);
    work = std::max(work, gpu.work);
    state_bytes = std::max(state_bytes, gpu.memory.state);
    tp_bytes = std::max(tp_bytes, gpu.tp_bytes);
    step_seconds = std::max(step_seconds, gpu.step_seconds);
    buckets = higher(buckets, gpu.buckets);
    padding = std::max(padding, static_cast<double>(gpu.padded_numel - gpu.matrix_numel) /
                                    static_cast<double>(std::max<int64_t>(1, gpu.matrix_numel)));
    if (gpu.memory.total() > memory.total()) memory = gpu.memory;
  }
}

Method method_of(const Plan& plan) {
  const Analysis analysis(plan);
  const std::vector<StepTime> steps = step_times(plan);
  const std::vector<BucketTime> buckets = bucket_times(plan);
  const std::vector<Footprint> memory = footprints(plan);
  Method method{name_of(plan.options.strategy)};
  for (int gpu = 0; gpu < plan.topology.world(); ++gpu) {
    method.gpus.push_back(
        {analysis.flops[gpu], analysis.work[gpu], memory[gpu], 0, steps[gpu].seconds(), buckets[gpu]});
  }
  for (const Buffer& buffer : plan.buffers) add_padding(method, plan, buffer);
  for (const PlannedMatrix& m : analysis.matrices) add_tp_bytes(method, plan, m);
  return method;
}

std::vector<Method> compare(const Manifest& manifest, const Topology& topology, PlanOptions options,
                            const CostTable* table) {
  std::vector<Method> methods;
  const PlanOptions given = options;
  options.max_state_bytes = options.max_total_bytes = 0;  // only joint can aim for a limit
  for (const Strategy strategy : {Strategy::kAsc, Strategy::kLbAsc, Strategy::kJoint}) {
    if (strategy == Strategy::kJoint) options = given;
    options.strategy = strategy;
    const Plan plan = make_plan(manifest, topology, options, table);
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
                       ratio(r.memory.gpu), fmt::format("{:.1f}%", 100 * r.most.padding),
                       format_bytes(r.most.buckets.bytes), format_bytes(r.most.tp_bytes),
                       format_si(r.most.step_seconds, "s"));
  }
  return out + "\n" + totals_table(rows) + "\n" + losses(rows) +
         "Times and scratch are estimates from a hardware profile (--hardware), not measurements.\n";
}

std::string comparison_json(const std::vector<Method>& methods, const Topology& topology) {
  Json json;
  for (const Method& method : methods) {
    const Row r = row_of(method, topology);
    Json& row = json["methods"].emplace_back(totals_to_json(r.most.memory, r.most.buckets));
    row.update({{"name", r.name},
                {"busiest_flops", r.most.flops},
                {"busiest_work", r.most.work},
                {"work_imbalance", {{"dp", r.work.dp}, {"tp", r.work.tp}, {"gpu", r.work.gpu}}},
                {"flops_imbalance", {{"dp", r.flops.dp}, {"tp", r.flops.tp}, {"gpu", r.flops.gpu}}},
                {"max_state_bytes", r.most.state_bytes},
                {"memory_imbalance", {{"dp", r.memory.dp}, {"tp", r.memory.tp}, {"gpu", r.memory.gpu}}},
                {"matrix_buckets", method.matrix_buckets},
                {"matrix_numel", method.matrix_numel},
                {"padded_numel", method.padded_numel},
                {"padding", r.most.padding},
                {"tp_bytes", static_cast<int64_t>(r.most.tp_bytes)},
                {"estimated_step_seconds", r.most.step_seconds}});
  }
  return format_json(json);
}

}  // namespace canzona
