#pragma once

#include <iosfwd>
#include <optional>
#include <set>

#include "planner/models/model.h"
#include "planner/report/report.h"
#include "schemas/support/log.h"

namespace canzona {

/// Results go to `out` and logs to `err`. MODEL or PLAN may be "-" for `in`.
struct Console {
  std::istream& in;
  std::ostream& out;
  std::ostream& err;
  ConfigImporter importer;
};

/// The parsed command line. Each command reads the part that it offers.
struct Request {
  std::string model;
  std::string plan;
  Topology topology;
  PlanOptions options;
  std::string cost_table;
  std::string hardware;
  std::string output;
  std::string html;
  bool json = false;
  std::optional<Table> csv;
  std::optional<double> max_imbalance;
  int prediction_stage = -1;                 // where a layout has its multi-token prediction layers
  std::set<std::string, std::less<>> given;  // the flags, such as "--alpha"
  Log log;
};

// Each returns the exit status, or throws an Error for bad input.
int plan_command(const Request& request, const Console& console);
int inspect_command(const Request& request, const Console& console);
int compare_command(const Request& request, const Console& console);
int check_command(const Request& request, const Console& console);
int manifest_command(const Request& request, const Console& console);

/// The `canzona` command, without the program's name among the arguments.
int run_cli(std::vector<std::string> arguments, const Console& console);

}  // namespace canzona
