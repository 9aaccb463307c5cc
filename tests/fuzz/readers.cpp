// Every reader, and the planner behind it, for libFuzzer. Any input must end in a result or an Error. See
// tools/fuzz.

#include <unistd.h>

#include <filesystem>

#include "planner/models/model.h"
#include "planner/planner.h"
#include "planner/report/report.h"
#include "schemas/support/files.h"

using namespace canzona;

namespace {

template <class Body>
void attempt(const Body& body) {
  try {
    body();
  } catch (const Error&) {
    return;
  }
}

void report_on(const Plan& plan) {
  if (plan.topology.world() <= 4096) summary_text(plan, Analysis(plan));
}

void plan_model(const Manifest& manifest, size_t choice) {
  int64_t matrices = 0;
  for (const Tensor& tensor : manifest.tensors) matrices += tensor.stacked ? tensor.shape[0] : 1;
  if (matrices > 100) return;  // larger ones are only slower
  const int tp = static_cast<int>(1 + choice % 3);
  const Topology topology{
      .dp = 2, .tp = tp, .pp = static_cast<int>(1 + choice / 3 % 2), .etp = tp, .fsdp = choice % 5 == 0};
  const PlanOptions options{.optimizer = choice % 11 == 0 ? "shampoo" : "muon",
                            .split = parse_split(choice % 7 < 4 ? "all" : "all,gdn,gate,shards"),
                            .gradient_dtype = choice % 13 < 6 ? DType::kBf16 : DType::kFp32};
  if (options.optimizer == "shampoo" && manifest.parameters() > 1'000'000'000) return;  // as are many tiles
  const Plan plan = make_plan(manifest, topology, options);
  try {
    report_on(read_plan(JsonDocument(write_plan(plan), "plan")));
  } catch (const Error& error) {
    throw std::logic_error(error.what());  // what we write, we must read
  }
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  const std::string text(reinterpret_cast<const char*>(data), size);
  attempt([&] {
    plan_model(parse_model(text, "model", {.layout = size % 2 == 0 ? Layout::kHf : Layout::kMegatron}), size);
  });
  attempt([&] { report_on(read_plan(JsonDocument(text, "plan"))); });
  attempt([&] { read_cost_table(JsonDocument(text, "table").root()); });
  attempt([&] { parse_quantity(text); });
  if (text.find("data_offsets") == std::string::npos) return 0;
  const std::string path =
      std::filesystem::temp_directory_path() / fmt::format("canzona-fuzz-{}.safetensors", getpid());
  File(path, File::Mode::kWrite).write(std::string(reinterpret_cast<const char*>(&size), sizeof size) + text);
  attempt([&] { plan_model(load_model(path, {}), size); });
  std::filesystem::remove(path);
  return 0;
}
