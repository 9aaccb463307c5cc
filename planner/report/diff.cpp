#include "planner/report/diff.h"

#include <algorithm>
#include <functional>
#include <nlohmann/json.hpp>

#include "planner/report/compare.h"

namespace canzona {
namespace {

/// Appends {name, old, new} for each value that differs. A missing one is null.
void add_changes(const std::string& name, const Json& before, const Json& after, Json& changes) {
  if (before == after) return;
  if (!before.is_object() && !after.is_object())
    return changes.push_back({{"name", name}, {"old", before}, {"new", after}});
  const auto member = [](const Json& object, const std::string& key) {
    return object.contains(key) ? object[key] : Json();
  };
  Json both = before.is_object() ? before : Json::object();
  if (after.is_object()) both.update(after);
  for (auto entry = both.begin(); entry != both.end(); ++entry) {
    add_changes(name.empty() ? entry.key() : name + "." + entry.key(), member(before, entry.key()),
                member(after, entry.key()), changes);
  }
}

/// With the keys of the plan's file, and the options that a file leaves out while they have their defaults.
Json inputs_of(const Plan& plan) {
  const Json file = Json::parse(write_plan({.topology = plan.topology,
                                            .options = plan.options,
                                            .version = plan.version,
                                            .settings = plan.settings}));
  Json inputs = file["options"];
  inputs.update(file["topology"]);
  inputs["model"] = plan.manifest.name;
  inputs["settings"] = settings_to_json(plan.settings);
  inputs["gradient_dtype"] = name_of(plan.options.gradient_dtype);
  inputs["collectives"] = name_of(plan.options.collectives);
  for (const auto& [shape, cost] : plan.costs) {
    if (cost.nanoseconds > 0)
      inputs["nanoseconds"][fmt::format("{}x{}", shape.first, shape.second)] = cost.nanoseconds;
  }
  return inputs;
}

/// For each tensor: where its matrices are updated, and in how many runs.
std::vector<std::vector<std::pair<int, int>>> hosts_of(const Plan& plan) {
  std::vector<std::vector<std::pair<int, int>>> hosts(plan.manifest.tensors.size());
  for (const Buffer& buffer : plan.buffers) {
    for (const Bucket& bucket : buffer.buckets) {
      for (const Slot& slot : bucket.slots) {
        for (const Task task : slot.tasks) hosts[slot.tensor].emplace_back(task.gpu, task.runs);
      }
    }
  }
  return hosts;
}

Json tensor_changes(const Plan& before, const Plan& after) {
  Json added = Json::array(), removed = Json::array(), changed = Json::array();
  const auto old_index = index_by_name(before.manifest), new_index = index_by_name(after.manifest);
  const auto old_hosts = hosts_of(before), new_hosts = hosts_of(after);
  const auto keys = [](const Tensor& tensor) -> Json {
    return manifest_to_json({.tensors = {tensor}})["tensors"][0];
  };
  int moved = 0, last = -1;
  bool reordered = false;
  for (const Tensor& tensor : before.manifest.tensors) {
    if (!new_index.contains(tensor.name)) removed.push_back(tensor.name);
  }
  for (int t = 0; t < count_of(after.manifest.tensors); ++t) {
    const Tensor& tensor = after.manifest.tensors[t];
    const auto found = old_index.find(tensor.name);
    if (found == old_index.end()) {
      added.push_back(tensor.name);
      continue;
    }
    reordered |= found->second < std::exchange(last, found->second);
    moved += old_hosts[found->second] != new_hosts[t] ? 1 : 0;
    const Tensor& then = before.manifest.tensors[found->second];
    if (then == tensor) continue;
    Json changes = Json::array();
    add_changes("", keys(then), keys(tensor), changes);
    changed.push_back({{"name", tensor.name}, {"changes", std::move(changes)}});
  }
  return {{"added", added},
          {"removed", removed},
          {"changed", changed},
          {"reordered", reordered},
          {"moved", moved}};
}

struct Reported {
  std::string_view section, key, label, unit;
  double value;

  std::string text() const {
    return unit == "B" ? format_bytes(value) : (unit.empty() ? count() : format_si(value, unit));
  }
  std::string count() const { return format_count(static_cast<int64_t>(value)); }
  Json json() const {
    return unit == "s" ? Json(value)
                       : Json(static_cast<int64_t>(std::min(value, static_cast<double>(kMaxCost))));
  }
};

std::vector<Reported> figures_of(const Plan& plan) {
  const Highest most(method_of(plan));
  const auto real = [](int64_t value) { return static_cast<double>(value); };
  return {{"step", "estimated_step_seconds", "estimated step", "s", most.step_seconds},
          {"step", "busiest_work", "busiest GPU", "FLOP", real(most.work)},
          {"traffic", "bucket_seconds", "buckets' link time", "s", most.buckets.seconds},
          {"traffic", "exposed_bucket_seconds", "of that, not hidden", "s", most.buckets.exposed_seconds},
          {"traffic", "bucket_launches", "buckets' launches", "", real(most.buckets.launches)},
          {"traffic", "dp_bytes", "DP bytes", "B", most.buckets.bytes},
          {"traffic", "tp_bytes", "TP bytes", "B", most.tp_bytes},
          {"memory", "max_total_bytes", "total memory", "B", real(most.memory.total())},
          {"memory", "parameter_bytes", "its parameters", "B", real(most.memory.parameters)},
          {"memory", "gradient_bytes", "its gradients", "B", real(most.memory.gradients)},
          {"memory", "state_bytes", "its state", "B", real(most.memory.state)},
          {"memory", "scratch_bytes", "its scratch", "B", real(most.memory.scratch)},
          {"memory", "max_state_bytes", "most state on a GPU", "B", real(most.state_bytes)}};
}

class DiffWriter {
 public:
  explicit DiffWriter(bool markdown) : markdown_(markdown) {}

  void inputs(const Json& changes) {
    heading("Inputs", changes.empty());
    list(changes, "more", [&](const Json& change) { return changed(change); });
  }

  void tensors(const Json& t) {
    const int moved = t["moved"];
    const bool reordered = t["reordered"];
    heading("Tensors",
            t["added"].empty() && t["removed"].empty() && t["changed"].empty() && !reordered && moved == 0);
    for (const std::string kind : {"added", "removed"})
      list(t[kind], "more " + kind, [&](const Json& name) { return kind + " " + quoted(name); });
    list(t["changed"], "more changed", [&](const Json& tensor) {
      std::string text = "changed " + quoted(tensor["name"]);
      for (const Json& change : tensor["changes"]) text += "; " + changed(change);
      return text;
    });
    if (reordered) item("their order changed");
    if (moved > 0)
      item(fmt::format("{} {} other hosts, runs or matrices", format_count(moved),
                       moved > 1 ? "have" : "has"));
  }

  void figures(const std::vector<Reported>& before, const std::vector<Reported>& after,
               const std::array<std::string, 2>& forms) {
    text += '\n';
    row("", "old", "new", "change");
    if (markdown_) text += "| --- | ---: | ---: | ---: |\n";
    for (size_t i = 0; i < before.size(); ++i) {
      const double then = before[i].value, now = after[i].value;
      if (before[i].key == "bucket_seconds") row("collectives", forms[0], forms[1], "");
      row(before[i].label, before[i].text(), after[i].text(),
          now == then || then == 0 ? "" : fmt::format("{:+.1f}%", 100 * (now / then - 1)));
    }
    text +=
        "\nEach figure is for the GPU where it is highest. Times are estimates, and activations are not "
        "counted.\n";
  }

  std::string text;

 private:
  /// Markdown obeys nothing inside a code span, and only a run of as many backticks can end one.
  std::string quoted(const Json& value) const {
    std::string plain =
        value.is_null() ? "none" : printable(value.is_string() ? value.get<std::string>() : value.dump());
    if (plain.empty()) plain = "\"\"";
    if (!markdown_) return plain;
    std::string fence = "`";
    while (plain.find(fence) != std::string::npos) fence += '`';
    const std::string gap = fence.size() > 1 ? " " : "";
    return fence + gap + plain + gap + fence;
  }
  std::string changed(const Json& change) const {
    return fmt::format("{}: {} to {}", quoted(change["name"]), quoted(change["old"]), quoted(change["new"]));
  }

  void heading(std::string_view title, bool is_same) {
    const std::string_view bold = markdown_ ? "**" : "";
    text += fmt::format("{0}{1}{2}{1}{3}\n", text.empty() ? "" : "\n", bold, title,
                        is_same ? ": no change" : (markdown_ ? "\n" : ""));
  }
  void item(const std::string& line) { text += (markdown_ ? "- " : "  ") + line + "\n"; }
  void list(const Json& entries, const std::string& more,
            const std::function<std::string(const Json&)>& line) {
    constexpr size_t kShown = 20;
    for (size_t i = 0; i < std::min(kShown, entries.size()); ++i) item(line(entries[i]));
    if (entries.size() > kShown)
      item(fmt::format("and {} {}", format_count(count_of(entries) - kShown), more));
  }
  void row(std::string_view label, std::string_view then, std::string_view now, std::string_view change) {
    std::string line = markdown_ ? fmt::format("| {} | {} | {} | {} |", label, then, now, change)
                                 : fmt::format("{:20}{:>12}{:>12}{:>10}", label, then, now, change);
    text += line.erase(line.find_last_not_of(' ') + 1) + "\n";
  }

  bool markdown_;
};

}  // namespace

std::string diff(const Plan& before, const Plan& after, DiffStyle style) {
  const bool same = before.hash == after.hash;
  if (same && style != DiffStyle::kJson) return "The plans are the same.\n";
  Json json{{"same", same}, {"inputs", Json::array()}, {"tensors", tensor_changes(before, after)}};
  add_changes("", inputs_of(before), inputs_of(after), json["inputs"]);
  const std::vector<Reported> then = figures_of(before), now = figures_of(after);
  const std::array forms{collectives_of(before), collectives_of(after)};
  if (style == DiffStyle::kJson) {
    for (size_t i = 0; i < then.size(); ++i)
      json[then[i].section][then[i].key] = {{"old", then[i].json()}, {"new", now[i].json()}};
    json["traffic"]["collectives"] = {{"old", forms[0]}, {"new", forms[1]}};
    return format_json(json);
  }
  DiffWriter writer(style == DiffStyle::kMarkdown);
  writer.inputs(json["inputs"]);
  writer.tensors(json["tensors"]);
  writer.figures(then, now, forms);
  return writer.text;
}

}  // namespace canzona
