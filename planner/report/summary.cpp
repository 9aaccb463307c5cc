#include <algorithm>
#include <cmath>
#include <nlohmann/json.hpp>

#include "planner/estimate/step_time.h"
#include "planner/models/name_sharding.h"
#include "planner/report/advice.h"
#include "planner/report/elementwise.h"
#include "planner/report/report.h"
#include "schemas/step.h"

namespace canzona {
namespace {

std::string format_flops(int64_t flops) { return format_si(static_cast<double>(flops), "FLOP"); }

std::string bar(int64_t value, int64_t most) {
  constexpr int kWidth = 22;
  const auto filled =
      value == 0 ? 0
                 : std::max(1L, std::lround(kWidth * static_cast<double>(value) / static_cast<double>(most)));
  return std::string(filled, '#') + std::string(kWidth - filled, '.');
}

/// A row for each GPU while they fit, and percentiles after that.
std::string bars(const Plan& plan, const Analysis& a) {
  std::vector<int64_t> load = a.load;
  std::vector<int64_t> bytes = a.state_bytes;
  std::vector<std::pair<std::string, size_t>> rows;
  if (load.size() <= 8) {
    for (size_t gpu = 0; gpu < load.size(); ++gpu) rows.emplace_back(fmt::format("GPU {}", gpu), gpu);
  } else {
    std::ranges::sort(load);
    std::ranges::sort(bytes);
    for (const auto& [name, percent] :
         {std::pair{"max", 100}, {"p90", 90}, {"p75", 75}, {"median", 50}, {"p25", 25}, {"min", 0}}) {
      rows.emplace_back(name, (load.size() - 1) * percent / 100);
    }
  }
  std::string out = fmt::format("{:10}{:36}{}\n", "per GPU", "work", "state memory");
  for (const auto& [name, at] : rows) {
    out += fmt::format("  {:8}{} {:>10}   {} {:>9}\n", name, bar(load[at], std::ranges::max(load)),
                       format_load(plan, load[at]), bar(bytes[at], std::ranges::max(bytes)),
                       format_bytes(static_cast<double>(bytes[at])));
  }
  return out;
}

std::string holdings(const Plan& plan, const Analysis& a) {
  constexpr size_t kShown = 4;
  std::map<std::tuple<int64_t, int64_t, int64_t, bool>, std::vector<const PlannedMatrix*>, std::greater<>>
      by_shape;
  const int size = plan.topology.host_group_size();
  for (const PlannedMatrix& m : a.matrices) {
    if (m.task.gpu / size != a.busiest_gpu / size) continue;
    const int64_t load = load_on(plan, m, a.busiest_gpu);
    if (load > 0) by_shape[{load, m.matrix.rows, m.matrix.cols, m.task.shared()}].push_back(&m);
  }
  const Topology& t = plan.topology;
  std::string out =
      fmt::format("GPU {} (stage {}, DP rank {}, TP rank {}) is the busiest. It holds:\n", a.busiest_gpu,
                  t.stage_of(a.busiest_gpu), a.busiest_gpu / t.tp % t.replicas(), a.busiest_gpu % t.tp);
  size_t shown = 0;
  for (const auto& [key, held] : by_shape) {
    if (shown++ == kShown) return out + fmt::format("  and {} more shapes\n", by_shape.size() - kShown);
    const Task task = held[0]->task;
    const char* const part =
        !task.shared() ? "" : (task.gpu == a.busiest_gpu ? " (shared: core and shard)" : " (shared: shard)");
    out += fmt::format("  {} of {} x {}{}, {} each: {}{}\n", held.size(), held[0]->matrix.rows,
                       held[0]->matrix.cols, part, format_load(plan, std::get<0>(key)),
                       printable(matrix_label(plan, *held[0])), held.size() > 1 ? ", ..." : "");
  }
  return out;
}

/// What the slowest GPU's step is made of.
std::string make_up_text(const Plan& plan, const StepTime& time) {
  const MakeUp& m = time.mean;
  const auto seconds = [](double value) { return format_si(value, "s"); };
  std::string out =
      fmt::format("{:15}products {} ({}), passes {} ({}), waits {}\n", "", seconds(m.product_seconds),
                  format_si(m.product_flops, "FLOP"), seconds(m.pass_seconds), format_si(m.memory_bytes, "B"),
                  seconds(m.wait_seconds));
  if (m.solver_seconds == 0) return out;
  out += fmt::format("{:15}factorisations {}", "", seconds(m.solver_seconds));
  if (time.plain_seconds == 0) return out + "; every step refreshes\n";
  return out + fmt::format("; 1 step in {} refreshes and takes {}, the others {}\n",
                           refresh_period(plan.settings), seconds(time.refresh_seconds),
                           seconds(time.plain_seconds));
}

std::string assumptions(const Plan& plan) {
  if (plan.options.optimizer != "muon") return "";
  const Runs runs = Runs::shared(plan.settings, plan.options.processor);
  return fmt::format(", {} iterations in {}", name_of(runs.iteration), runs.precision_name());
}

/// Several on a line, while they fit.
std::string elementwise_text(const Plan& plan) {
  constexpr size_t kShown = 16, kWidth = 99;
  std::vector<std::string> kinds = Elementwise(plan.manifest).kinds;
  if (kinds.empty()) return "";
  if (kinds.size() > kShown) {
    kinds[kShown - 1] = fmt::format("{} more kinds (see --json)", kinds.size() - kShown + 1);
    kinds.resize(kShown);
  }
  std::string out, line = fmt::format("{:14}", "AdamW");
  for (size_t i = 0; i < kinds.size(); ++i) {
    if (i > 0) line += ',';
    if (i > 0 && line.size() + kinds[i].size() >= kWidth)
      out += std::exchange(line, std::string(14, ' ')) + "\n";
    line += " " + printable(kinds[i]);
  }
  return out + line + "\n";
}

std::string totals_text(const Plan& plan, const Totals& totals) {
  std::string out;
  if (totals.buckets.launches > 0) {
    out = fmt::format("{:15}{} of link time, {} of it not hidden; {} launches{}\n", "",
                      format_si(totals.buckets.seconds, "s"), format_si(totals.buckets.exposed_seconds, "s"),
                      format_count(totals.buckets.launches), describe_collectives(plan));
  }
  return out + fmt::format("total memory   {} on GPU {}, the fullest; activations are not counted\n{:15}{}\n",
                           format_bytes(static_cast<double>(totals.fullest.total())), totals.fullest_gpu, "",
                           describe(totals.fullest));
}

}  // namespace

std::string describe_collectives(const Plan& plan) {
  const std::string form = collectives_of(plan);
  if (form == "mixed") return ", in even slices or by owner";
  return form == "none" ? "" : (form == "even" ? ", in even slices" : ", by owner");
}

std::string format_load(const Plan& plan, int64_t load) {
  return plan.measured() ? format_si(static_cast<double>(load) * 1e-9, "s") : format_flops(load);
}

std::string hardware_name(const Plan& plan) {
  const std::string& name = plan.options.hardware.name;
  return !name.empty() ? name : (plan.options.processor == Processor::kGpu ? "a GPU" : "a CPU");
}

std::vector<std::string> notes_on(const Plan& plan, const Totals& totals) {
  std::vector<std::string> notes = notes_on(plan.manifest, plan.topology, plan.options.split);
  for (std::string& doubt : doubts_about(plan.options.hardware)) notes.push_back(std::move(doubt));
  if (auto note = memory_note(plan, totals.fullest)) notes.push_back(*std::move(note));
  return notes;
}

std::string verdict(const Analysis& a) {
  const std::string among = a.bound_is_for_hosts ? " without sharing" : "";
  if (a.gap == 0) return "optimal" + among;
  return fmt::format("{} above the lower bound{}",
                     a.gap < 1e-4 ? "under 0.01%" : fmt::format("{:.2f}%", 100 * a.gap), among);
}

std::string summary_text(const Plan& plan, const Analysis& a) {
  const Topology& t = plan.topology;
  std::string out =
      fmt::format("{}: {} parameters, {} tensors, {} matrices\n",
                  plan.manifest.name.empty() ? "model" : printable(plan.manifest.name),
                  format_count(plan.manifest.parameters()), format_count(count_of(plan.manifest.tensors)),
                  format_count(count_of(a.matrices)));
  const PlanOptions& o = plan.options;
  out += fmt::format("{} = {} GPU{}; {}{}, {}, split {}, {} parameters{}\n", describe(t),
                     format_count(t.world()), t.world() == 1 ? "" : "s", printable(o.optimizer),
                     o.model.recipe.empty() ? "" : ", recipe " + printable(o.model.recipe),
                     name_of(o.strategy), name_of(o.split), name_of(o.dtype),
                     o.dtype == DType::kBf16 && o.gradient_dtype == DType::kBf16 ? " and gradients" : "");
  const Totals totals(plan);
  for (const std::string& note : notes_on(plan, totals)) out += fmt::format("note: {}\n", printable(note));

  out += fmt::format("\nbusiest GPU    {}: {} (lower bound {})\n", format_load(plan, a.load[a.busiest_gpu]),
                     verdict(a), format_load(plan, plan.lower_bound_load));
  const StepTime time = slowest_step(plan).time;
  if (plan.version == 1) {
    out += fmt::format("critical path  {}\n", format_flops(a.critical_path_flops));
  } else {
    out += fmt::format("step           {} in {:.0f} launches (an estimate for {}{})\n",
                       format_si(time.seconds(), "s"), time.mean.launches, printable(hardware_name(plan)),
                       assumptions(plan));
    out += make_up_text(plan, time);
    out += fmt::format("shared         {} of {} matrices\n", format_count(a.shared),
                       format_count(count_of(a.matrices)));
  }
  out += fmt::format("micro-groups   at most {} in a TP group, capped at {} per host\n", a.most_micro_groups,
                     format_bytes(static_cast<double>(plan.options.micro_group_bytes)));
  out += fmt::format("buckets        {} in {} buffers, {:.3f}% padding\n", a.buckets, plan.buffers.size(),
                     100 * a.padding());
  out += totals_text(plan, totals) + elementwise_text(plan);
  out += fmt::format("DP objectives  J_DP {}, J_Comm {}\n", format_si(a.dp_objective, "elements"),
                     format_si(a.communication_objective, "elements"));

  out += fmt::format("\n{:14}{:>10}{:>10}{:>10}\n", "max/mean", "DP ranks", "TP ranks", "GPUs");
  const auto ratio_row = [&](std::string_view name, const std::vector<int64_t>& values) {
    const Ratios r = ratios(values, t);
    out += fmt::format("  {:12}{:10.3f}{:10.3f}{:10.3f}\n", name, r.dp, r.tp, r.gpu);
  };
  if (plan.version > 1) ratio_row("work", a.work);
  if (a.shared == 0) ratio_row("FLOPs", a.flops);  // they count a shared matrix on its host
  if (plan.measured()) ratio_row("time", a.load);
  ratio_row("state memory", a.state_bytes);
  out += bars(plan, a);
  if (!a.matrices.empty()) out += "\n" + holdings(plan, a);
  if (a.limit == nullptr) return out;
  out += fmt::format("This one matrix is the limit. More {} will not help.\n",
                     plan.version > 1 ? "replicas" : "GPUs");
  const std::vector<std::string> remedies = advice(plan, a, time.seconds());
  for (const std::string& remedy : remedies) out += fmt::format("  {}\n", remedy);
  if (remedies.empty()) out += "  No change of sharing, splitting or TP that was tried is 5% faster.\n";
  return out;
}

std::string summary_json(const Plan& plan, const Analysis& a) {
  const auto ratio_json = [&](const std::vector<int64_t>& values) {
    const Ratios r = ratios(values, plan.topology);
    return Json{{"dp", r.dp}, {"tp", r.tp}, {"gpu", r.gpu}};
  };
  const auto [slowest, time] = slowest_step(plan);
  Json json{{"hash", plan.hash},
            {"parameters", plan.manifest.parameters()},
            {"gpus", plan.topology.world()},
            {"matrices", a.matrices.size()},
            {"buckets", a.buckets},
            {"micro_groups", a.most_micro_groups},
            {"padding", a.padding()},
            {"busiest_gpu", a.busiest_gpu},
            {"busiest_flops", std::ranges::max(a.flops)},
            {"busiest_work", std::ranges::max(a.work)},
            {"mean_work", std::accumulate(a.work.begin(), a.work.end(), int64_t{0}) / count_of(a.work)},
            {"lower_bound_work", a.lower_bound_work},
            {"shared_matrices", a.shared},
            {"estimated_step_seconds", time.seconds()},
            {"slowest_gpu", slowest},
            {"step", make_up_to_json(time.mean)},
            {"critical_path_flops", a.critical_path_flops},
            {"lower_bound_flops", plan.lower_bound_flops},
            {"gap", a.gap},
            {"optimal", a.gap == 0},
            {"limiting_matrix", a.limit != nullptr ? Json(matrix_label(plan, *a.limit)) : Json()},
            {"max_state_bytes", std::ranges::max(a.state_bytes)},
            {"flops_imbalance", ratio_json(a.flops)},
            {"memory_imbalance", ratio_json(a.state_bytes)},
            {"j_dp", a.dp_objective},
            {"j_comm", a.communication_objective},
            {"gpu_flops", a.flops},
            {"gpu_work", a.work},
            {"gpu_state_bytes", a.state_bytes}};
  const Totals totals(plan);
  const Elementwise elementwise(plan.manifest);
  json.update(totals_to_json(totals.fullest, totals.buckets));
  json["fullest_gpu"] = totals.fullest_gpu;
  json["gpu_total_bytes"] = totals.bytes;
  json["collectives"] = collectives_of(plan);
  json["recipe"] = plan.options.model.recipe.empty() ? Json() : Json(plan.options.model.recipe);
  json["elementwise"] = elementwise.labels;
  json["elementwise_parameters"] = elementwise.parameters;
  if (plan.settings.contains("precondition_frequency"))
    json["step"]["refresh_step_seconds"] = time.refresh_seconds;
  if (time.plain_seconds > 0) json["step"]["plain_step_seconds"] = time.plain_seconds;
  if (plan.measured()) {
    json["gpu_nanoseconds"] = a.load;
    json["busiest_nanoseconds"] = a.load[a.busiest_gpu];
    json["lower_bound_nanoseconds"] = plan.lower_bound_load;
  }
  return format_json(json);
}

}  // namespace canzona
