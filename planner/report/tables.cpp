#include "planner/report/report.h"

namespace canzona {
namespace {

/// A spreadsheet would run a cell that starts like a formula, so such a cell gets a leading apostrophe.
std::string cell(std::string text) {
  if (!text.empty() && std::string_view("=+-@\t\r").find(text[0]) != std::string_view::npos)
    text.insert(0, 1, '\'');
  if (text.find_first_of(",\"\r\n") == std::string::npos) return text;
  std::string quoted = "\"";
  for (const char c : text) quoted.append(c == '"' ? 2 : 1, c);
  return quoted + '"';
}

std::string tasks_csv(const Plan& plan) {
  std::string out = "tensor,part,rows,cols,gpu,dp_rank,micro_group,flops,work,shared\n";
  for_each_matrix(plan, [&](const PlannedMatrix& m) {
    out += fmt::format("{},{},{},{},{},{},{},{},{},{}\n", cell(plan.manifest.tensors[m.slot->tensor].name),
                       cell(plan.sharded(*m.buffer, m.slot->tensor).matrix_name(m.matrix)), m.matrix.rows,
                       m.matrix.cols, m.task.gpu, plan.grid(*m.buffer).replica_of(m.task.gpu),
                       m.task.micro_group, m.cost.flops, work_of(plan, m), m.task.shared() ? 1 : 0);
  });
  return out;
}

}  // namespace

std::string table_csv(const Plan& plan, Table table) {
  if (table == Table::kTasks) return tasks_csv(plan);
  std::string out =
      table == Table::kTensors ? "tensor,buffer,bucket,offset,numel\n" : "buffer,bucket,dp_rank,begin,end\n";
  for (size_t b = 0; b < plan.buffers.size(); ++b) {
    const Buffer& buffer = plan.buffers[b];
    for (size_t i = 0; i < buffer.buckets.size(); ++i) {
      if (table == Table::kSlices) {
        for (const Slice& slice : slices_of(plan, buffer, buffer.buckets[i])) {
          out += fmt::format("{},{},{},{},{}\n", b, i, slice.replica, slice.begin, slice.end);
        }
        continue;
      }
      for (const Slot& slot : buffer.buckets[i].slots) {
        out += fmt::format("{},{},{},{},{}\n", cell(plan.manifest.tensors[slot.tensor].name), b, i,
                           slot.offset, plan.sharded(buffer, slot.tensor).slot_numel());
      }
    }
  }
  return out;
}

}  // namespace canzona
