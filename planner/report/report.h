#pragma once

#include "planner/report/analysis.h"
#include "planner/report/totals.h"

namespace canzona {

/// One screen of text.
std::string summary_text(const Plan& plan, const Analysis& analysis);
std::string summary_json(const Plan& plan, const Analysis& analysis);
/// "h100", or "a GPU" for a profile with no name.
std::string hardware_name(const Plan& plan);
/// On the model, the hardware profile and the memory.
std::vector<std::string> notes_on(const Plan& plan, const Totals& totals);
/// A clause such as ", by owner", or nothing.
std::string describe_collectives(const Plan& plan);
/// "optimal", or how far above the lower bound the busiest GPU is.
std::string verdict(const Analysis& analysis);
/// As FLOPs, or as time if the plan has measured costs.
std::string format_load(const Plan& plan, int64_t load);

enum class Table { kTasks, kTensors, kSlices };
constexpr Names<3> names_of(Table) { return {"tasks", "tensors", "slices"}; }
std::string table_csv(const Plan& plan, Table table);

/// One page that needs no other file and no network.
std::string html_page(const Plan& plan, const Analysis& analysis);

}  // namespace canzona
