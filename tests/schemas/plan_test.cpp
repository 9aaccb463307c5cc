#include "tests/catch.h"
#include "tests/plans.h"

using namespace canzona;

namespace {

const char* const kTwoMatrices =
    R"({"name": "a", "shape": [16, 8], "tp_dim": 0}, {"name": "b", "shape": [16, 8], "tp_dim": 1}, {"name": "c", "shape": [8]})";

template <class Edit>
Plan edited(const Edit& edit) {
  Plan plan = plan_of(kTwoMatrices, "--dp 2 --tp 2");
  edit(plan, plan.buffers[0].buckets[0]);
  return read_plan(
      JsonDocument(write_plan(plan), "plan.json"));  // with a fresh hash, so that only the rules object
}

}  // namespace

TEST_CASE("a plan that breaks a rule is refused") {
  CHECK(edited([](Plan&, Bucket&) {}).buffers.size() == 2);
  CHECK_ERROR(edited([](Plan&, Bucket& b) { b.slices[0].end = b.slices[1].begin = 40; }),
              "the cut at element 40 falls inside a matrix");
  CHECK_ERROR(edited([](Plan&, Bucket& b) { b.slices[1].begin += 8; }), "must start at 64");
  CHECK_ERROR(edited([](Plan&, Bucket& b) { b.slices[1].replica = 0; }), "repeated, out of order");
  CHECK_ERROR(edited([](Plan&, Bucket& b) { b.slices.pop_back(); }), "the slices end at 64");
  CHECK_ERROR(edited([](Plan&, Bucket& b) { b.slots[1].offset = 0; }), "overlaps");
  CHECK_ERROR(edited([](Plan&, Bucket& b) { b.slots[1].offset = 128; }), "runs past the end");
  CHECK_ERROR(edited([](Plan&, Bucket& b) { b.slots[0].tasks[0].gpu = 2; }),
              "is not among the GPUs of its owner");
  CHECK_ERROR(edited([](Plan&, Bucket& b) { b.slots[0].tasks.clear(); }), "1 matrices but 0 hosts");
  CHECK_ERROR(edited([](Plan&, Bucket& b) { b.slots[0].tasks[0].micro_group = 1; }), "skip a number");
  CHECK_ERROR(edited([](Plan&, Bucket& b) { b.slots[1].tensor = b.slots[0].tensor; }), "placed twice");
  CHECK_ERROR(edited([](Plan& p, Bucket&) { p.buffers.pop_back(); }), "\"c\" is in no bucket");
  CHECK_ERROR(edited([](Plan& p, Bucket&) { p.buffers[1].buckets[0].numel += 8; }), "equal, aligned slices");
  CHECK_ERROR(edited([](Plan& p, Bucket&) { p.options.micro_group_bytes = 511; }), "above the cap");
  CHECK_ERROR(edited([](Plan&, Bucket& b) { b.slots[0].tasks[0].runs = 2; }), "\"b\": it is shared, but");
  CHECK_ERROR(edited([](Plan& p, Bucket&) { p.costs.clear(); }), "no cost is listed");
}

TEST_CASE("the hash sees values, not formatting") {
  const std::string text = plan_text(kTwoMatrices, "--dp 2");
  const auto read_with = [&](const std::string& from, const std::string& to) {
    return read_plan(JsonDocument(std::string(text).replace(text.find(from), from.size(), to), "plan.json"))
        .hash;
  };
  CHECK(read_with("\"alpha\": 1.0", "\"alpha\":\r\n1") == read_with("{", "{"));
  CHECK_ERROR(read_with("\"alpha\": 1.0", "\"alpha\": 0.5"), "do not match the hash");
  CHECK_ERROR(read_with("\"version\": 2", "\"version\": 4"), "upgrade Canzona");
}

TEST_CASE("shards follow torch.chunk, section by section") {
  const Manifest m = manifest_of(R"({"name": "w", "shape": [18, 96], "tp_dim": 0},
    {"name": "fc1", "shape": [12, 8], "tp_dim": 0, "tp_stride": 2, "fused": {"kind": "fc1", "sizes": [6, 6]}},
    {"name": "qkv", "shape": [16, 8], "tp_dim": 0, "fused": {"kind": "qkv", "sizes": [8, 4, 4], "groups": 2}},
    {"name": "embed", "shape": [1000, 8], "tp_dim": 0, "tp_pad": 128})");
  const auto on = [&](int tensor, int tp) {
    return ShardedTensor(m.tensors[tensor], {.tp = tp, .etp = tp}, parse_split("all"), kDense);
  };
  CHECK(on(0, 8).shard_region(5).rows == Spans{{15, 18}});
  CHECK(on(0, 8).local_numel(6) == 0);
  CHECK(on(1, 2).shard_region(1).rows == Spans{{3, 6}, {9, 12}});
  CHECK(on(1, 2).matrices()[1].extent == Span{24, 48});
  CHECK(on(2, 4).matrix_region(on(2, 4).matrices()[1]).rows == Spans{{4, 6}, {12, 14}});
  CHECK(on(2, 4).matrices()[1].extent == Span{0, 32});
  CHECK(on(3, 3).shape()[0] == 1152);
}

TEST_CASE("stages and ranks are numbered as in Megatron") {
  std::string tensors = R"({"name": "embed", "shape": [4, 4]})";
  for (int layer = 0; layer < 6; ++layer)
    tensors += fmt::format(R"(, {{"name": "h.{}.w", "shape": [4, 4]}})", layer);
  const Manifest m = manifest_of(tensors + R"(, {"name": "norm", "shape": [4]})");
  CHECK(virtual_stages(m, {.pp = 4}) == std::vector{0, 0, 1, 1, 2, 2, 3, 3});
  CHECK(virtual_stages(m, {.pp = 2, .vpp = 2, .stage_layers = {0, 4, 2, 0}}) ==
        std::vector{0, 1, 1, 1, 1, 2, 2, 3});
  CHECK_ERROR(virtual_stages(m, {.pp = 7}), "--pp: 7 stages");
  CHECK_ERROR(virtual_stages(m, {.pp = 2, .stage_layers = {1, 1}}), "adds up to 2");

  const Topology t{.dp = 4, .tp = 2, .pp = 2, .cp = 2, .ep = 4, .etp = 1};
  CHECK(t.grid(1, kDense).gpu(3, 1) == 16 + 3 * 2 + 1);
  CHECK(t.grid(1, 3).replicas == 4);
  CHECK(t.grid(1, 3).gpu(2, 0) == 16 + 2 * 4 + 3);
}
