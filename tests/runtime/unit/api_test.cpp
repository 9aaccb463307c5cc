#include <canzona/canzona.hpp>
#include <vector>

#include "tests/catch.h"
#include "tests/plans.h"

using namespace canzona;

namespace {

const char* const kModel =
    R"({"name": "w", "shape": [6, 8], "tp_dim": 0}, {"name": "b", "shape": [8]}, {"name": "fixed", "shape": [8], "frozen": true})";

RankPlan rank_plan(const std::string& flags, int rank = 0) {
  canzona_plan* plan = nullptr;
  check(canzona_plan_parse(plan_text(kModel, flags).c_str(), rank, 0, CANZONA_FP32, &plan));
  return RankPlan(plan);
}

bool fails(canzona_status status, canzona_status expected, const std::string& text) {
  UNSCOPED_INFO(canzona_last_error());
  return status == expected && std::string(canzona_last_error()).find(text) != std::string::npos;
}

canzona_status try_create(const RankPlan& plan, const canzona_config& config) {
  canzona_runtime* runtime = nullptr;
  const canzona_status status = canzona_create(plan.get(), &config, &runtime);
  canzona_destroy(runtime);
  return status;
}

}  // namespace

TEST_CASE("a plan can be read without a runtime") {
  const RankPlan plan = rank_plan("--dp 2 --tp 4", 3);
  const canzona_tensor_info w = plan.tensor(plan.find("w"));
  CHECK((w.numel == 0 && w.slot_numel == 16 && w.dimensions == 2 && w.shape[0] == 0 && w.shape[1] == 8));
  CHECK(plan.tensor(plan.find("fixed")).bucket == -1);
  const canzona_bucket_info bucket = plan.bucket(plan.tensor(plan.find("b")).bucket);
  CHECK((bucket.group == CANZONA_DATA && bucket.numel == 128 && bucket.slice_numel[1] == 64));
  int members = 0;
  const int* ranks = nullptr;
  check(canzona_plan_group(plan.get(), CANZONA_DATA, &members, &ranks));
  CHECK(std::vector(ranks, ranks + members) == std::vector{3, 7});
  const int owner = plan.info().matrices == 1 ? 0 : 4;
  const RankPlan owning = rank_plan("--dp 2 --tp 4", owner);
  CHECK((owning.matrix(0).rows == 6 && owning.matrix(0).host / 4 == owner / 4));
}

TEST_CASE("structs may be older or newer than the library's") {
  const RankPlan plan = rank_plan("--dp 1");
  canzona_plan_info old{};
  old.size = offsetof(canzona_plan_info, tensors);
  old.tensors = -7;
  check(canzona_plan_describe(plan.get(), &old));
  CHECK((old.world_size == 1 && old.tensors == -7));

  struct {
    canzona_config config;
    int64_t added;
  } newer{};
  newer.config.size = sizeof newer;
  CHECK(try_create(plan, newer.config) == CANZONA_OK);
  newer.added = 1;
  CHECK(fails(try_create(plan, newer.config), CANZONA_BAD_INPUT, "later release"));
  CHECK(fails(try_create(plan, {}), CANZONA_BAD_INPUT, "config.size is 0"));
}

TEST_CASE("a program that knows only fp32 gradients gets no place in a bf16 buffer") {
  canzona_plan* parsed = nullptr;
  check(canzona_plan_parse(plan_text(kModel, "--dp 1 --gradient-dtype bf16").c_str(), 0, 0, CANZONA_BF16,
                           &parsed));
  const RankPlan narrow(parsed);
  canzona_tensor_info tensor{.size = offsetof(canzona_tensor_info, gradient_dtype)};
  canzona_bucket_info bucket{.size = offsetof(canzona_bucket_info, gradient_dtype)};
  CHECK(fails(canzona_plan_tensor(narrow.get(), 0, &tensor), CANZONA_BAD_INPUT, "built for fp32 gradients"));
  CHECK(fails(canzona_plan_bucket(narrow.get(), 0, &bucket), CANZONA_BAD_INPUT, "built for fp32 gradients"));
  CHECK(canzona_plan_tensor(rank_plan("--dp 1").get(), 0, &tensor) == CANZONA_OK);
  CHECK(narrow.tensor(0).gradient_dtype == CANZONA_BF16);
}

TEST_CASE("bad arguments are errors") {
  const RankPlan plan = rank_plan("--dp 1");
  canzona_plan* none = nullptr;
  CHECK(fails(canzona_plan_load("absent.json", 0, 1, CANZONA_FP32, &none), CANZONA_FILE_ERROR,
              "absent.json: cannot open"));
  CHECK(fails(canzona_plan_parse(plan_text(kModel, "--dp 2").c_str(), 2, 0, CANZONA_FP32, &none),
              CANZONA_BAD_INPUT, "rank 2 is outside"));
  CHECK(fails(canzona_step(nullptr, nullptr), CANZONA_BAD_INPUT, "runtime is NULL"));
  auto config = defaults<canzona_config>();
  CHECK(fails(try_create(rank_plan("--dp 2"), config), CANZONA_BAD_INPUT, "need config.collectives"));
  const std::vector<int> all_in_one(3);
  config.tensor_groups = all_in_one.data();
  CHECK(fails(try_create(plan, config), CANZONA_BAD_INPUT, "mixes matrices and element-wise"));

  Runtime runtime(plan, defaults<canzona_config>());
  CHECK(fails(canzona_gradient_ready(runtime.get(), 3), CANZONA_BAD_INPUT, "no tensor 3"));
  CHECK(fails(canzona_gradient_ready(runtime.get(), 2), CANZONA_BAD_INPUT, "\"fixed\" is frozen"));
  CHECK(fails(canzona_set(runtime.get(), 1, "momentum", 0.5), CANZONA_BAD_INPUT, "adamw has no setting"));
  CHECK(fails(canzona_set(runtime.get(), 0, "momentum", 1), CANZONA_BAD_INPUT, "momentum is 1"));
  Runtime soap(rank_plan("--dp 1 --optimizer soap"), defaults<canzona_config>());
  CHECK(fails(canzona_set(soap.get(), 0, "max_preconditioner_dim", 4), CANZONA_BAD_INPUT,
              "cannot change during a run"));
}

TEST_CASE("calls in the wrong order are errors that change nothing") {
  Runtime runtime(rank_plan("--dp 1"), defaults<canzona_config>());
  runtime.gradient_ready(0);
  CHECK(fails(canzona_gradient_ready(runtime.get(), 0), CANZONA_BAD_ORDER, "\"w\" was already marked"));
  CHECK(fails(canzona_gradient_absent(runtime.get(), 0), CANZONA_BAD_ORDER, "already marked"));
  CHECK(fails(canzona_save(runtime.get(), "never", nullptr), CANZONA_BAD_ORDER, "take the step first"));
  CHECK(fails(canzona_load(runtime.get(), "never", nullptr), CANZONA_BAD_ORDER, "take the step first"));
  runtime.step();
  CHECK(runtime.report().steps == 1);
}

TEST_CASE("after a failure in the middle of a step, every call fails") {
  auto optimizer = defaults<canzona_optimizer>();
  optimizer.name = "muon";
  optimizer.update = [](void*, const canzona_update*) { return "out of ideas"; };
  auto config = defaults<canzona_config>();
  config.optimizer = &optimizer;
  Runtime runtime(rank_plan("--dp 1"), config);
  CHECK(fails(canzona_step(runtime.get(), nullptr), CANZONA_DEVICE_ERROR, "failed on \"w\": out of ideas"));
  CHECK(fails(canzona_save(runtime.get(), "never", nullptr), CANZONA_DEVICE_ERROR, "failed earlier"));
}
