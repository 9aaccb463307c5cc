#pragma once

#include <map>
#include <string>

#include "schemas/support/json.h"

namespace canzona {

/// What one step costs for one matrix.
struct Cost {
  int64_t flops = 0;  // nominal
  int64_t state_bytes = 0;
  int64_t nanoseconds = 0;  // measured; 0 if not
  // A plan works these two out from the rest.
  int64_t work = 0;  // the FLOPs that are executed, on a host
  int64_t load = 0;  // what the planner balances: the time if it is measured, else the work
  bool operator==(const Cost&) const = default;
};

/// Costs by (rows, cols). Either all of them are measured or none is.
using ShapeCosts = std::map<std::pair<int64_t, int64_t>, Cost>;

ShapeCosts read_shape_costs(const JsonNode& list);
Json shape_costs_to_json(const ShapeCosts& costs);

/// The file that `canzona-run --calibrate` writes and `canzona plan --cost-table` reads.
struct CostTable {
  std::string optimizer;
  ShapeCosts shapes;
};
CostTable read_cost_table(const JsonNode& node);
std::string write_cost_table(const CostTable& table);

}  // namespace canzona
