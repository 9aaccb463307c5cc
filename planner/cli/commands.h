#pragma once

#include <iosfwd>
#include <map>
#include <optional>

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
  std::string new_plan;
  Topology topology;
  PlanOptions options;
  std::string cost_table;
  std::string hardware;
  std::string output;
  std::string html;
  bool json = false;
  bool markdown = false;
  std::optional<Table> csv;
  std::optional<double> max_imbalance;
  int prediction_stage = -1;  // where a layout has its multi-token prediction layers
  std::map<std::string, std::string, std::less<>> given;  // each flag, such as "--alpha", with its last value
  Log log;
};

// Each returns the exit status, or throws an Error for bad input.
int plan_command(const Request& request, const Console& console);
int inspect_command(const Request& request, const Console& console);
int compare_command(const Request& request, const Console& console);
int check_command(const Request& request, const Console& console);
int diff_command(const Request& request, const Console& console);
int manifest_command(const Request& request, const Console& console);

/// The `canzona` command, without the program's name among the arguments.
int run_cli(std::vector<std::string> arguments, const Console& console);

}  // namespace canzona
