#pragma once

#include <canzona/canzona.h>

#include <map>
#include <mutex>
#include <string>
#include <vector>

#include "schemas/support/clock.h"

namespace canzona::run {

/// Collects the runtime's spans.
class Timing {
 public:
  Timing(int rank, bool keep_events) : rank_(rank), keep_events_(keep_events) {}
  static void record(void* self, int thread, const char* phase, const char* detail, int64_t begin,
                     int64_t end);

  /// Seconds in each phase since the last call, not counting the phases inside it.
  std::map<std::string, double> take_phases();
  /// This rank's events in Chrome's trace format, joined by commas.
  std::string events();

 private:
  int rank_;
  bool keep_events_;
  std::mutex mutex_;
  std::vector<std::pair<int64_t, int64_t>> finished_;  // spans whose parent has not ended
  std::map<std::string, double> phases_;
  std::string events_;
};

struct StepTime {
  double seconds = 0;
  double cpu_seconds = 0;  // of the main thread
  std::map<std::string, double> phases;
};

/// One rank's figures as JSON: medians over the steps after the first.
std::string rank_report(const std::vector<StepTime>& steps, const canzona_plan_info& plan,
                        const canzona_memory& memory);
/// All ranks' reports, as a table or as one JSON document.
std::string format_reports(const std::vector<std::string>& reports, bool json);
/// A rank's events begin with the names of its two tracks: 0 computes and 1 communicates.
std::string trace_tracks(int rank);
/// An event to append to those.
std::string trace_event(int rank, int track, std::string_view category, const std::string& name,
                        double begin_microseconds, double microseconds);
/// A file that Perfetto opens, from all ranks' events.
std::string format_trace(const std::vector<std::string>& events);

/// Prints to standard error, at most every two seconds.
class Progress {
 public:
  explicit Progress(bool shown) : shown_(shown), last_(monotonic_nanoseconds()) {}
  void operator()(std::string_view what, int64_t done, int64_t total);

 private:
  bool shown_;
  int64_t last_;
};

}  // namespace canzona::run
