#include <algorithm>
#include <random>

#include "planner/cost_model.h"
#include "planner/estimate/step_time.h"
#include "planner/planner.h"
#include "planner/search/makespan.h"
#include "tests/catch.h"
#include "tests/plans.h"

using namespace canzona;

namespace {

int64_t exhaustive(const std::vector<int64_t>& sizes, size_t next, std::vector<int64_t>& loads,
                   int64_t best) {
  if (next == sizes.size()) return std::ranges::max(loads);
  for (int64_t& load : loads) {
    load += sizes[next];
    if (load < best) best = std::min(best, exhaustive(sizes, next + 1, loads, best));
    load -= sizes[next];
    if (load == 0) break;
  }
  return best;
}

int64_t busiest(const Plan& plan) { return std::ranges::max(Analysis(plan).flops); }
int64_t fullest(const Plan& plan) { return std::ranges::max(Analysis(plan).state_bytes); }

/// The value that a refusal says would work.
std::string remedy(const std::string& message) {
  const size_t begin = message.find("use --");
  return begin == std::string::npos ? message
                                    : message.substr(begin + 4, message.find(" or more") - begin - 4);
}

}  // namespace

TEST_CASE("the packing is optimal, and its bound valid, against exhaustive search") {
  std::mt19937 random(3);
  int proved = 0;
  for (int trial = 0; trial < 300; ++trial) {
    std::vector<int64_t> sizes;
    for (int kind = 0; kind < 4; ++kind)
      sizes.resize(sizes.size() + 1 + random() % 3, static_cast<int64_t>(20 + random() % 80));
    std::vector<int64_t> loads(2 + random() % 4);
    Budget budget(3'000'000);
    const Packing packing = minimise_makespan(sizes, count_of(loads), budget);
    std::ranges::sort(sizes, std::greater());
    const int64_t optimum = exhaustive(sizes, 0, loads, kMaxCost);
    CHECK(packing.makespan == optimum);
    CHECK(packing.lower_bound <= optimum);
    proved += packing.lower_bound == optimum ? 1 : 0;
  }
  CHECK(proved >= 290);
}

TEST_CASE("joint finds and proves optima that greedy placement misses") {
  // Largest first gives 3 + 2 + 2 against 3 + 2.
  const Plan small = plan_of(repeated(2, "a", R"("shape": [8, 8], "cost": 3)") + "," +
                                 repeated(3, "b", R"("shape": [8, 8], "cost": 2)"),
                             "--dp 2");
  CHECK(busiest(small) == 6);
  // Optima from integer programming.
  for (const auto& [model, flags, optimum] : {std::tuple{"qwen3-0.6b", "--dp 5 --tp 2", 1030792151040},
                                              {"qwen3-1.7b", "--dp 8 --tp 4", 2147483648000},
                                              {"qwen3-14b", "--dp 16 --tp 4", 24964497408000}}) {
    const Plan plan =
        plan_of(model, std::string(flags) + " --split none --set iteration=standard --share never");
    CHECK(busiest(plan) == optimum);
    CHECK(plan.lower_bound_flops == optimum);
  }
}

TEST_CASE("Qwen3-32B on the paper's 256 GPUs, with hosts alone") {
  const Plan plan = plan_of("qwen3-32b", "--dp 32 --tp 8 --set iteration=standard --share never");
  const Analysis analysis(plan);
  CHECK(plan.manifest.parameters() == 32'762'123'264);
  CHECK(analysis.gap == 0);
  CHECK(analysis.critical_path_flops == plan.lower_bound_flops);
  CHECK(ratios(analysis.flops, plan.topology).dp == 1);
  CHECK(ratios(analysis.state_bytes, plan.topology).dp == 1);
  REQUIRE(analysis.limit != nullptr);
  CHECK(analysis.limit->matrix.rows == 51200);
}

TEST_CASE("equal element counts are balanced by true cost") {
  const Manifest model = manifest_of(repeated(2, "square", R"("shape": [4096, 4096])") + "," +
                                     repeated(12, "flat", R"("shape": [256, 65536])"));
  PlanOptions options{.hardware = default_hardware(Processor::kGpu)};
  const Plan by_time = make_plan(model, {.dp = 3}, options);
  options.hardware.tp_bytes_per_second = 1e18;  // which asks for level work alone
  const Plan by_work = make_plan(model, {.dp = 3}, options);
  CHECK(busiest(by_work) == int64_t{30} * 4096 * 4096 * 4096);
  // That leaves every flat matrix on one GPU, whose passes over memory then set the step.
  CHECK(slowest_step(by_time).time.seconds() < 0.9 * slowest_step(by_work).time.seconds());
  CHECK(fullest(by_time) < fullest(by_work));
}

TEST_CASE("an embedding's AdamW state is spread evenly") {
  const Plan plan = plan_of(R"({"name": "embed", "shape": [151936, 4096]})", "--dp 32 --dtype fp32");
  CHECK(Analysis(plan).state_bytes == std::vector<int64_t>(32, int64_t{151936} * 4096 * 8 / 32));
}

TEST_CASE("dense and expert matrices are balanced together") {
  // Each expert rank has two GPUs. Balancing the two kinds apart would put an expert beside the large dense
  // matrix.
  const Plan plan = plan_of(
      R"({"name": "dense", "shape": [8, 8], "cost": 40}, {"name": "other", "shape": [8, 8], "cost": 40},
    {"name": "experts", "shape": [8, 8, 8], "experts": 8, "cost": 10})",
      "--dp 4 --ep 2");
  CHECK(Analysis(plan).flops == std::vector<int64_t>(4, 40));
}

TEST_CASE("gate and up get different owners only when that pays") {
  const std::string fused =
      R"({"name": "fc1", "shape": [64, 8], "fused": {"kind": "fc1", "sizes": [32, 32]}})";
  CHECK(imbalance(Analysis(plan_of(fused, "--dp 2 --split all")).flops) == 1);
  CHECK(plan_of("qwen3-0.6b", "--dp 4 --split all").buffers[0].buckets.size() ==
        plan_of("qwen3-0.6b", "--dp 4 --split none").buffers[0].buckets.size());
}

TEST_CASE("a memory limit is met at some cost in speed, or refused with a value that works") {
  const std::string model = repeated(2, "slow", R"("shape": [8, 8], "cost": 600)") + "," +
                            repeated(12, "big", R"("shape": [64, 64], "cost": 100)");
  const Plan free = plan_of(model, "--dp 4");
  const Plan tight =
      plan_of(model, "--dp 4 " + remedy(error_of([&] { plan_of(model, "--dp 4 --max-memory 1"); })));
  CHECK(busiest(free) == 600);
  CHECK(fullest(tight) == 3 * 64 * 64 * 8 + 8 * 8 * 8);
  CHECK(busiest(tight) == 900);
  CHECK(busiest(plan_of(model, fmt::format("--dp 4 --max-memory {}", 4 * 64 * 64 * 8))) == 800);
}

TEST_CASE("joint meets any memory limit that lb-asc meets") {
  const std::string flags = "--dp 16 --tp 8 --keep-order ";
  const Plan paper = plan_of("qwen3-8b", flags + "--strategy lb-asc");
  CHECK(busiest(plan_of("qwen3-8b", fmt::format("{}--max-memory {}", flags, fullest(paper)))) <=
        busiest(paper));
}

TEST_CASE("under FSDP, stacked experts are updated where they lie, and that is proved optimal") {
  const Plan plan = plan_of("qwen3-30b-a3b", "--layout hf --dp 128 --fsdp 8");
  const Analysis analysis(plan);
  CHECK(analysis.gap == 0);
  const auto is_local = [&](const PlannedMatrix& m) {
    return plan.manifest.tensors[m.slot->tensor].stacked && m.matrix.stack / 16 == m.task.gpu % 8;
  };
  CHECK(std::ranges::count_if(analysis.matrices, is_local) == 48 * 2 * 128);
}

TEST_CASE("the micro-group cap defaults to 1 GiB or the largest matrix") {
  CHECK(plan_of("qwen3-0.6b", "--dp 2").options.micro_group_bytes == 1 << 30);
  CHECK(plan_of(R"({"name": "w", "shape": [65536, 8192]})", "--dp 2").options.micro_group_bytes == int64_t{1}
                                                                                                       << 31);
  CHECK(remedy(error_of([] { plan_of("qwen3-0.6b", "--dp 2 --micro-group-cap 1MiB"); })) ==
        "--micro-group-cap 25165824");
}

TEST_CASE("cost models") {
  CHECK(cost_model("muon", {})(3, 2) == Cost{5 * (4 * 2 * 2 * 3 + 2 * 8), 24});
  // Tiles of 4 x 3 and 2 x 3: two factors and two roots each, beside the momentum and Adam's second moment.
  CHECK(cost_model("shampoo", {{"max_preconditioner_dim", 4.0}, {"grafting", "adam"}})(6, 3).state_bytes ==
        4 * (2 * 18 + 2 * (16 + 9 + 4 + 9)));
  CHECK(cost_model("soap", {{"max_preconditioner_dim", 4.0}})(6, 3).state_bytes == 4 * (2 * 18 + 2 * 9));
  CHECK_ERROR(cost_model("soap", {{"max_preconditioner_dim", 0.0}})(int64_t{1} << 49, 2), "overflows");
}
