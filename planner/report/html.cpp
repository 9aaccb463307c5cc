#include <nlohmann/json.hpp>

#include "planner/estimate/step_time.h"
#include "planner/report/elementwise.h"
#include "planner/report/report.h"
#include "schemas/work.h"

namespace canzona {
namespace {

const char* const kPage =
#include "page.inc"
    ;

Json buffers_json(const Plan& plan) {
  Json buffers = Json::array();
  for (const Buffer& buffer : plan.buffers) {
    Json buckets = Json::array();
    for (const Bucket& bucket : buffer.buckets) {
      Json slices = Json::array();
      for (const Slice& slice : bucket.slices) slices.push_back({slice.replica, slice.begin, slice.end});
      buckets.push_back({bucket.numel, std::move(slices)});
    }
    buffers.push_back({{"stage", buffer.stage},
                       {"expertRank", buffer.expert_rank},
                       {"update", name_of(buffer.update)},
                       {"replicas", plan.grid(buffer).replicas},
                       {"buckets", std::move(buckets)}});
  }
  return buffers;
}

}  // namespace

std::string html_page(const Plan& plan, const Analysis& a) {
  Json tasks = Json::array();
  for (const PlannedMatrix& m : a.matrices) {
    Json loads = Json::array();  // on the host, and then on each shard if it is shared
    for (const Part& part : parts_of(plan, m)) loads.push_back(part.load);
    tasks.push_back({m.task.gpu, m.task.micro_group, std::move(loads), m.matrix.rows, m.matrix.cols,
                     matrix_label(plan, m), m.task.runs});
  }
  const Topology& t = plan.topology;
  const auto [slowest, time] = slowest_step(plan);
  const Totals totals(plan);
  const Json data{{"name", plan.manifest.name},
                  {"topology", describe(t)},
                  {"optimizer", plan.options.optimizer},
                  {"strategy", name_of(plan.options.strategy)},
                  {"verdict", verdict(a)},
                  {"measured", plan.measured()},
                  {"tp", t.tp},
                  {"replicas", t.replicas()},
                  {"pp", t.pp},
                  {"hostGroup", t.host_group_size()},
                  {"busiestGpu", a.busiest_gpu},
                  {"padding", a.padding()},
                  {"shared", a.shared},
                  {"notes", notes_on(plan, totals)},
                  {"recipe", plan.options.model.recipe},
                  {"elementwise", Elementwise(plan.manifest).kinds},
                  {"totals", totals_to_json(totals.fullest, totals.buckets)},
                  {"collectives", describe_collectives(plan)},
                  {"total", totals.bytes},
                  {"fullestGpu", totals.fullest_gpu},
                  {"hardware", hardware_name(plan)},
                  {"slowestGpu", slowest},
                  {"step", make_up_to_json(time.mean)},
                  {"refreshSeconds", time.refresh_seconds},
                  {"plainSeconds", time.plain_seconds},
                  {"load", a.load},
                  {"state", a.state_bytes},
                  {"buffers", buffers_json(plan)},
                  {"tasks", std::move(tasks)}};
  std::string escaped;
  for (const char c : data.dump())
    escaped += c == '<' ? "\\u003c" : std::string(1, c);  // no name can end the script
  std::string page = kPage;
  constexpr std::string_view kMark = "{/*plan*/}";
  return page.replace(page.find(kMark), kMark.size(), escaped);
}

}  // namespace canzona
