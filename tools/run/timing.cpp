#include "tools/run/timing.h"

#include <sys/resource.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "schemas/support/json.h"

namespace canzona::run {
namespace {

/// The table's columns, and the runtime's phases that each adds up.
const std::vector<std::pair<std::string, std::vector<std::string>>> kColumns{{"wait", {"wait"}},
                                                                             {"reduce", {"reduce"}},
                                                                             {"norm", {"norm"}},
                                                                             {"adamw", {"adamw"}},
                                                                             {"pack", {"pack"}},
                                                                             {"products", {"product"}},
                                                                             {"factorise", {"factorisation"}},
                                                                             {"update", {"update"}},
                                                                             {"apply", {"apply"}},
                                                                             {"gather", {"gather", "step"}}};

template <class Value>
double median(std::span<const StepTime> steps, const Value& value) {
  std::vector<double> values;
  for (const StepTime& step : steps) values.push_back(value(step));
  std::ranges::sort(values);
  return values.empty() ? 0 : (values[values.size() / 2] + values[(values.size() - 1) / 2]) / 2;
}

}  // namespace

void Timing::record(void* self, int thread, const char* phase, const char* detail, int64_t begin,
                    int64_t end) {
  auto& timing = *static_cast<Timing*>(self);
  const std::scoped_lock lock(timing.mutex_);
  if (timing.keep_events_) {
    const std::string name =
        thread == 1 ? detail : std::string(phase) + (*detail != '\0' ? ": " : "") + detail;
    timing.events_ += trace_event(timing.rank_, thread, phase, name, static_cast<double>(begin) / 1e3,
                                  static_cast<double>(end - begin) / 1e3);
  }
  if (thread != 0) return;
  int64_t own = end - begin;
  for (auto& inner = timing.finished_; !inner.empty() && inner.back().first >= begin; inner.pop_back())
    own -= inner.back().second - inner.back().first;
  timing.finished_.emplace_back(begin, end);
  timing.phases_[phase] += static_cast<double>(own) * 1e-9;
}

std::map<std::string, double> Timing::take_phases() {
  const std::scoped_lock lock(mutex_);
  finished_.clear();
  return std::exchange(phases_, {});
}

std::string Timing::events() {
  const std::scoped_lock lock(mutex_);
  return trace_tracks(rank_) + events_;
}

std::string trace_tracks(int rank) {
  const auto name = [&](std::string_view kind, int thread, const std::string& text) {
    return fmt::format(R"({{"ph":"M","pid":{},"tid":{},"name":"{}_name","args":{{"name":"{}"}}}})", rank,
                       2 * rank + thread, kind, text);
  };
  return name("process", 0, fmt::format("rank {}", rank)) + "," + name("thread", 0, "compute") + "," +
         name("thread", 1, "communication");
}

std::string trace_event(int rank, int track, std::string_view category, const std::string& name,
                        double begin_microseconds, double microseconds) {
  return fmt::format(R"(,{}{{"ph":"X","pid":{},"tid":{},"cat":"{}","name":{},"ts":{:.3f},"dur":{:.3f}}})",
                     '\n', rank, 2 * rank + track, category, Json(name).dump(), begin_microseconds,
                     microseconds);
}

std::string rank_report(const std::vector<StepTime>& all_steps, const canzona_plan_info& plan,
                        const canzona_memory& memory) {
  const std::span<const StepTime> steps = std::span(all_steps).subspan(all_steps.size() > 1 ? 1 : 0);
  rusage usage{};
  getrusage(RUSAGE_SELF, &usage);
  Json report{{"rank", plan.rank},
              {"flops", plan.flops},
              {"predicted_state_bytes", plan.state_bytes},
              {"state_bytes", memory.state_bytes},
              {"scratch_bytes", memory.scratch_bytes},
              {"peak_resident_bytes", usage.ru_maxrss * 1024},
              {"step_seconds", median(steps, [](const StepTime& s) { return s.seconds; })},
              {"cpu_seconds", median(steps, [](const StepTime& s) { return s.cpu_seconds; })},
              {"phase_seconds", Json::object()}};
  if (plan.seconds > 0) report["predicted_seconds"] = plan.seconds;
  for (const auto& column : kColumns) {
    if (steps.empty() || steps[0].phases.empty()) break;
    report["phase_seconds"][column.first] = median(steps, [&](const StepTime& step) {
      double total = 0;
      for (const std::string& phase : column.second)
        total += step.phases.contains(phase) ? step.phases.at(phase) : 0;
      return total;
    });
  }
  return report.dump();
}

std::string format_reports(const std::vector<std::string>& reports, bool json) {
  Json ranks = Json::array();
  for (const std::string& report : reports) ranks.push_back(Json::parse(report));
  if (json) return format_json({{"ranks", ranks}});

  const bool predicted =
      std::ranges::any_of(ranks, [](const Json& rank) { return rank.contains("predicted_seconds"); });
  std::string out = "Milliseconds in a step (median, without the first), and memory:\nrank     step      cpu";
  for (const auto& [name, phases] : kColumns)
    out += ranks[0]["phase_seconds"].empty()
               ? ""
               : fmt::format("{:>{}}", name, std::max<size_t>(8, name.size() + 1));
  out += fmt::format("{}{:>11}{:>11}\n", predicted ? " predicted" : "", "state", "scratch");
  for (const Json& rank : ranks) {
    const auto time = [](const Json& seconds, size_t width) {
      return fmt::format("{:{}.1f}", 1e3 * seconds.get<double>(), width);
    };
    out += fmt::format("{:4}", rank["rank"].get<int>()) + time(rank["step_seconds"], 9) +
           time(rank["cpu_seconds"], 9);
    for (const auto& [name, phases] : kColumns) {
      if (rank["phase_seconds"].contains(name))
        out += time(rank["phase_seconds"][name], std::max<size_t>(8, name.size() + 1));
    }
    if (predicted) out += time(rank.value("predicted_seconds", Json(0)), 10);
    out += fmt::format("{:>11}{:>11}\n", format_bytes(rank["state_bytes"].get<double>()),
                       format_bytes(rank["scratch_bytes"].get<double>()));
  }
  return out;
}

std::string format_trace(const std::vector<std::string>& events) {
  std::string out;
  for (const std::string& rank : events) out += (out.empty() ? "" : ",\n") + rank;
  return "{\"traceEvents\":[\n" + out + "\n]}\n";
}

void Progress::operator()(std::string_view what, int64_t done, int64_t total) {
  if (!shown_ || monotonic_nanoseconds() - last_ < 2'000'000'000) return;
  last_ = monotonic_nanoseconds();
  fmt::print(stderr, "{} {} of {}\n", what, done, total);
}

}  // namespace canzona::run
