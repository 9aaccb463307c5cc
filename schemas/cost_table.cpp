#include "schemas/cost_table.h"

#include <nlohmann/json.hpp>

namespace canzona {
namespace {
constexpr std::string_view kCostFormat = "canzona-costs";
}

ShapeCosts read_shape_costs(const JsonNode& list) {
  ShapeCosts costs;
  for (const JsonNode& node : list.items()) {
    node.allow_keys({"rows", "cols", "flops", "state_bytes", "nanoseconds"});
    Cost cost{node["flops"].integer(1, kMaxCost), node["state_bytes"].integer(0, kMaxCost)};
    if (const auto measured = node.find("nanoseconds")) cost.nanoseconds = measured->integer(1, kMaxCost);
    if (!costs.empty() && (costs.begin()->second.nanoseconds > 0) != (cost.nanoseconds > 0)) {
      node.refuse("give \"nanoseconds\" for every shape or for none");
    }
    const std::pair shape(node["rows"].integer(1, kMaxElements), node["cols"].integer(1, kMaxElements));
    if (!costs.emplace(shape, cost).second) node.refuse("this shape is listed twice");
  }
  return costs;
}

Json shape_costs_to_json(const ShapeCosts& costs) {
  Json list = Json::array();
  for (const auto& [shape, cost] : costs) {
    Json& row = list.emplace_back();
    row["rows"] = shape.first;
    row["cols"] = shape.second;
    row["flops"] = cost.flops;
    row["state_bytes"] = cost.state_bytes;
    if (cost.nanoseconds > 0) row["nanoseconds"] = cost.nanoseconds;
  }
  return list;
}

CostTable read_cost_table(const JsonNode& node) {
  if (const auto format = node.find("format"); format && format->string() != kCostFormat) {
    format->refuse(fmt::format("this is a \"{}\", not a cost table", printable(format->string())));
  }
  if (const auto version = node.find("version"); version && version->integer(1, INT32_MAX) > 1) {
    version->refuse("this cost table comes from a later release; upgrade Canzona");
  }
  node.allow_keys({"format", "version", "optimizer", "shapes"});
  return {lower(node["optimizer"].string()), read_shape_costs(node["shapes"])};
}

std::string write_cost_table(const CostTable& table) {
  return format_json({{"format", kCostFormat},
                      {"version", 1},
                      {"optimizer", table.optimizer},
                      {"shapes", shape_costs_to_json(table.shapes)}});
}

}  // namespace canzona
