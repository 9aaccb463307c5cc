// The rules of a plan, restated apart from the validator, over random models and topologies.

#include <algorithm>
#include <random>
#include <set>

#include "planner/estimate/step_time.h"
#include "planner/report/compare.h"
#include "tests/catch.h"
#include "tests/plans.h"

using namespace canzona;

namespace {

struct Case {
  std::string model;
  std::string flags;
};

Case random_case(unsigned seed) {
  std::mt19937 random(seed);
  const auto pick = [&](std::initializer_list<int> values) {
    return std::data(values)[random() % values.size()];
  };
  const auto side = [&] { return pick({1, 3, 8, 16, 18, 24, 40, 96}); };
  const int pp = pick({1, 1, 2});
  const int ep = pick({0, 0, 1, 2, 4});
  const int tp = pick({1, 1, 2, 3, 4});
  Case result{R"({"name": "embed", "shape": [50, 8], "tp_dim": 0, "tp_pad": 4})"};
  const auto add = [&](const std::string& name, const std::string& keys) {
    result.model += fmt::format(R"(, {{"name": "{}", {}}})", name, keys);
  };
  const bool uniform = random() % 2 == 0;
  const unsigned layer_seed = random();
  for (int layer = 0, layers = pick({4, 5, 9}); layer < layers; ++layer) {
    if (uniform) random.seed(layer_seed);
    const std::string at = fmt::format("h.{}.", layer);
    add(at + "w", fmt::format(R"("shape": [{}, {}], "tp_dim": {})", side(), side(), random() % 2));
    add(at + "bias", fmt::format(R"("shape": [{}], "frozen": {})", side(), random() % 4 == 0));
    add(at + "conv", fmt::format(R"("shape": [{}, 2, 3, 3])", side()));
    add(at + "qkv",
        fmt::format(
            R"("shape": [24, {}], "tp_dim": 0, "fused": {{"kind": "qkv", "sizes": [16, 4, 4], "groups": {}}})",
            side(), pick({1, 2, 4})));
    const int half = side();
    add(at + "fc1",
        fmt::format(
            R"("shape": [{0}, {1}], "tp_dim": 0, "tp_stride": 2, "fused": {{"kind": "fc1", "sizes": [{2}, {2}]}})",
            2 * half, side(), half));
    if (random() % 3 == 0)
      add(at + "stack",
          fmt::format(R"("shape": [5, {}, 8], "stacked": true, "tp_dim": {})", side(), random() % 3));
    if (ep > 0)
      add(at + "experts", fmt::format(R"("shape": [8, {}, {}], "experts": 8, "tp_dim": 1)", side(), side()));
    for (int e = 0; e < 4 && ep > 0; ++e)
      add(fmt::format("{}e{}", at, e),
          fmt::format(R"("shape": [8, 16], "expert": {}, "experts": 4, "tp_dim": 1)", e));
  }
  add("head", R"("shape": [50, 8], "tied_to": "embed")");
  result.flags = fmt::format(
      "--dp {} --cp {} --{} {} --pp {} --vpp {} --bucket-size {} --micro-group-cap {} --split {} --optimizer "
      "{}",
      std::max(1, ep) * pick({1, 2, 3, 7}), pick({1, 1, 2}), random() % 5 == 0 ? "fsdp" : "tp", tp, pp,
      pp == 1 ? 1 : pick({1, 2}), pick({1, 500, 5000, 1000000}), pick({73728, 100000, 1 << 30}),
      std::array{"none", "qkv", "fc1", "all"}[random() % 4],
      std::array{"muon", "muon", "shampoo", "soap"}[random() % 4]);
  if (ep > 0) result.flags += fmt::format(" --ep {} --etp {}", ep, pick({1, tp}));
  return result;
}

/// With parts that get AdamW, heads, TP shards or tiles, and any way for its buckets to travel.
Case finer_case(unsigned seed) {
  Case c = random_case(seed);
  std::mt19937 random(seed);
  const auto pick = [&](std::initializer_list<const char*> values) {
    return std::data(values)[random() % values.size()];
  };
  for (int layer = 0; layer < 4; ++layer) {
    c.model += fmt::format(
        R"(, {{"name": "h.{0}.in", "shape": [84, 16], "tp_dim": 0, "fused": {{"kind": "gdn", "names": ["q", "v", "z"],
              "sizes": [24, 48, 12], "head_dims": [4, 8, 0], "sharded_apart": true, "elementwise": [{1}]}}}},
             {{"name": "h.{0}.q", "shape": [48, 40], "tp_dim": 0, "head_dim": 4, "fused": {{"kind": "gate",
              "names": ["q", "gate"], "sizes": [24, 24], "groups": 6, "elementwise": [{2}]}}}})",
        layer, pick({"", R"("z")", R"("q", "z")"}), pick({"", R"("gate")"}));
  }
  const size_t split = c.flags.find("--split ") + 8;
  c.flags.replace(split, c.flags.find(' ', split) - split,
                  pick({"qkv", "shards", "all,gdn,gate", "heads,gdn", "heads,shards,gate"}));
  if (c.flags.find("shampoo") != std::string::npos)
    c.flags += fmt::format(" --set max_preconditioner_dim={}", pick({"8", "20"}));
  c.flags += fmt::format(" --collectives {}", pick({"auto", "owners", "even"}));
  c.flags += fmt::format(" --gradient-dtype {}", pick({"fp32", "bf16"}));
  return c;
}

/// Layers of the sizes that are trained, with experts.
Case sparse_case(unsigned seed) {
  std::mt19937 random(seed);
  const auto pick = [&](std::initializer_list<int> values) {
    return std::data(values)[random() % values.size()];
  };
  const int hidden = pick({2048, 4096, 7168}), ffn = pick({768, 1536, 2048}), experts = pick({32, 64, 128});
  const int queries = pick({4096, 8192});
  Case c{R"({"name": "norm", "shape": [64]})"};
  for (int layer = 0, layers = pick({2, 3, 4}); layer < layers; ++layer) {
    c.model += fmt::format(R"(, {{"name": "h.{0}.q", "shape": [{4}, {1}], "tp_dim": 0}},
                                {{"name": "h.{0}.o", "shape": [{1}, {4}], "tp_dim": 1}},
                                {{"name": "h.{0}.up", "shape": [{3}, {5}, {1}], "experts": {3}, "tp_dim": 1}},
                                {{"name": "h.{0}.down", "shape": [{3}, {1}, {2}], "experts": {3}, "tp_dim": 2}})",
                           layer, hidden, ffn, experts, queries, 2 * ffn);
  }
  const int ep = pick({1, 2, 4, 8});
  const int dp = ep * pick({2, 4, 8});
  c.flags = fmt::format("--dp {} --ep {} --tp {} --etp 1", dp, ep, pick({1, 1, 2}));
  return c;
}

void check_bucket(const Plan& plan, const Buffer& buffer, const Bucket& bucket) {
  const Grid grid = plan.grid(buffer);
  const std::vector<Slice> slices = slices_of(plan, buffer, bucket);
  Slice last{-1, 0, 0};
  for (const Slice& slice : slices) {
    CHECK((slice.replica > last.replica && slice.replica < grid.replicas && slice.begin == last.end &&
           slice.begin % 8 == 0));
    if (buffer.update == Update::kElementwise)
      CHECK((slice.end - slice.begin) * grid.replicas == bucket.numel);
    last = slice;
  }
  CHECK(last.end == bucket.numel);

  int64_t used = 0;
  for (const Slot& slot : bucket.slots) {
    const Tensor& tensor = plan.manifest.tensors[slot.tensor];
    const ShardedTensor sharded = plan.sharded(buffer, slot.tensor);
    CHECK((tensor.update == buffer.update && (tensor.experts > 0) == (buffer.expert_rank != kDense)));
    CHECK(slot.offset == round_up(used, 64));
    used = slot.offset + sharded.slot_numel();
    const std::vector<Matrix> matrices = sharded.matrices();
    for (size_t i = 0; i < matrices.size(); ++i) {
      // On every shard, every element of the matrix lies in its owner's slice.
      const Span owned = slice_of(plan, buffer, bucket, grid.replica_of(slot.tasks[i].gpu));
      bool whole = grid.contains(slot.tasks[i].gpu);
      int64_t found = 0;
      for (int shard = 0; shard < grid.shards; ++shard) {
        const Region held = sharded.shard_region(shard);
        const int64_t width = total_size(held.cols);
        for (const Overlap& o : overlaps(held, sharded.matrix_region(matrices[i]))) {
          const int64_t first = slot.offset + o.a_row * width + o.a_col;
          whole &= first >= owned.begin && first + (o.rows - 1) * width + o.cols <= owned.end;
          found += o.rows * o.cols;
        }
      }
      CHECK((whole && found == matrices[i].numel() * (sharded.replicated() ? grid.shards : 1)));
    }
  }
  CHECK(used <= bucket.numel);
}

void check_rules(const Plan& plan, bool in_order) {
  std::multiset<int> placed;
  for (const Buffer& buffer : plan.buffers) {
    int before = INT32_MAX;
    for (const Bucket& bucket : buffer.buckets) {
      check_bucket(plan, buffer, bucket);
      CHECK(std::ranges::max(bucket.slots, {}, &Slot::tensor).tensor <
            before);  // buckets follow the backward pass
      before = std::ranges::min(bucket.slots, {}, &Slot::tensor).tensor;
      if (in_order) CHECK(std::ranges::is_sorted(bucket.slots, std::greater(), &Slot::tensor));
      for (const Slot& slot : bucket.slots) placed.insert(slot.tensor);
    }
  }
  for (int t = 0; t < count_of(plan.manifest.tensors); ++t) {
    const Tensor& tensor = plan.manifest.tensors[t];
    CHECK(static_cast<int>(placed.count(t)) ==
          (!tensor.trained() ? 0 : (tensor.experts > 0 && !tensor.expert ? plan.topology.ep : 1)));
  }
  const Analysis analysis(plan);
  CHECK(plan.lower_bound_work <= std::ranges::max(analysis.work));
  CHECK(plan.lower_bound_flops <= std::ranges::max(analysis.flops));
  for (const Timeline& timeline : analysis.timelines) {
    for (const auto& hosts : timeline) {
      CHECK(std::ranges::all_of(
          hosts, [&](const auto& host) { return host.second.bytes <= plan.options.micro_group_bytes; }));
    }
  }
}

/// Every element has one rule, and the reports count what the buffers hold.
void check_reports(const Plan& plan) {
  const Analysis analysis(plan);
  std::vector<int64_t> covered(plan.manifest.tensors.size());
  for (const PlannedMatrix& m : analysis.matrices) covered[m.slot->tensor] += m.matrix.numel();
  for (size_t t = 0; t < covered.size(); ++t) {
    const Tensor& tensor = plan.manifest.tensors[t];
    if (!tensor.trained() || tensor.update != Update::kMatrix) continue;
    for (int part = 0; tensor.fused && part < count_of(tensor.fused->sizes); ++part)
      covered[t] += tensor.fused->is_elementwise(part) ? tensor.fused->sizes[part] * tensor.shape[1] : 0;
    CHECK(covered[t] == tensor.numel());
  }
  std::set<std::string> labels;
  for (const PlannedMatrix& m : analysis.matrices) labels.insert(matrix_label(plan, m));
  CHECK(labels.size() == analysis.matrices.size());
  CHECK(std::ranges::count(table_csv(plan, Table::kTasks), '\n') == 1 + count_of(labels));

  const Method method = method_of(plan);
  const int64_t width = plan.options.gradient_dtype == DType::kBf16 ? 2 : 4;
  for (int gpu = 0; gpu < plan.topology.world(); ++gpu) {
    const GpuCost& cost = method.gpus[gpu];
    int64_t numel = 0;
    bool travels = false;
    for (const Buffer& buffer : plan.buffers) {
      if (!plan.grid(buffer).contains(gpu)) continue;
      for (const Bucket& bucket : buffer.buckets) numel += bucket.numel;
      travels |= plan.grid(buffer).replicas > 1;
    }
    CHECK((cost.memory.parameters >= 2 * numel && cost.memory.gradients >= width * numel &&
           cost.memory.gradients <= width / 2 * cost.memory.parameters));
    CHECK((cost.tp_bytes >= 0 && cost.buckets.exposed_seconds <= cost.buckets.seconds &&
           (cost.buckets.exposed_seconds > 0) == travels));
  }
  const std::string form = collectives_of(plan);
  if (plan.options.collectives != Collectives::kAuto && form != "none")
    CHECK(form == name_of(plan.options.collectives));
}

}  // namespace

TEST_CASE("every strategy obeys the rules of a plan") {
  for (unsigned seed = 0; seed < 50; ++seed) {
    const Case c = random_case(seed);
    INFO("seed " << seed << ": " << c.flags);
    const auto made = [&](const std::string& more, bool in_order) {
      Plan plan = plan_of(c.model, c.flags + more);
      check_rules(plan, in_order);
      const Analysis analysis(plan);
      return std::pair(std::ranges::max(analysis.work), analysis.critical_path_flops);
    };
    made(" --strategy asc", true);
    made(" --strategy lb-asc --alpha 0.3 --cost flops", true);
    const auto paper = made(" --strategy lb-asc", true);
    for (const bool in_order : {false, true}) {
      const std::string order = in_order ? " --keep-order" : "";
      made(order, in_order);
      made(order + " --share always", in_order);
      CHECK(made(order + " --share never", in_order).first <= paper.first);
    }
    // Under the standard iteration the work is the nominal FLOPs, in which the path is reported.
    const std::string nominal = c.flags.find("muon") == std::string::npos
                                    ? " --share never"
                                    : " --share never --set iteration=standard";
    const auto published = made(nominal + " --strategy lb-asc", true);
    for (const auto& [busiest, path] : {made(nominal, false), made(nominal + " --keep-order", true)})
      CHECK((busiest <= published.first && path <= published.second));
  }
}

TEST_CASE(
    "plans with tiles or TP shards or parts that get AdamW obey them too in either form of collectives") {
  int tiled = 0;
  for (unsigned seed = 100; seed < 120; ++seed) {
    const Case c = finer_case(seed);
    INFO("seed " << seed << ": " << c.flags);
    for (const std::string more : {"", " --keep-order", " --strategy lb-asc"}) {
      const Plan plan = plan_of(c.model, c.flags + more);
      check_rules(plan, !more.empty());
      check_reports(plan);
      tiled += plan.options.split.tile > 0 ? 1 : 0;
    }
  }
  CHECK(tiled > 0);
}

// The search is a heuristic, and prices a matrix without knowing its batch. So a capped plan may win on both
// by a little. The tolerance is 5% of the step together with 5% of the state.
TEST_CASE("a plan under a memory limit is not both faster and smaller than the default") {
  const auto figures = [](const Plan& plan) {
    return std::pair(slowest_step(plan).time.seconds(),
                     static_cast<double>(std::ranges::max(state_bytes(plan, DType::kBf16))));
  };
  for (unsigned seed = 0; seed < 40; ++seed) {
    const Case c = sparse_case(seed);
    const auto [seconds, bytes] = figures(plan_of(c.model, c.flags));
    for (const double share : {0.95, 0.8, 0.65}) {
      const std::string flags = fmt::format("{} --max-memory {:.0f}", c.flags, share * bytes);
      INFO("seed " << seed << ": " << flags);
      double capped_seconds = 0;
      try {
        capped_seconds = figures(plan_of(c.model, flags)).first;
      } catch (const Error& error) {
        REQUIRE(std::string(error.what()).find("use --max-memory") != std::string::npos);
        break;
      }
      CHECK(capped_seconds >= 0.95 * seconds);
    }
  }
}

TEST_CASE("the same inputs give the same bytes, and a refused memory limit names one that works") {
  for (unsigned seed = 50; seed < 62; ++seed) {
    const Case c = random_case(seed);
    INFO("seed " << seed << ": " << c.flags);
    const std::string text = plan_text(c.model, c.flags);
    CHECK(write_plan(plan_of(c.model, c.flags)) == text);
    const std::string refusal = error_of([&] { plan_text(c.model, c.flags + " --max-memory 1"); });
    const int64_t limit = std::stoll(refusal.substr(refusal.find("use --max-memory ") + 17));
    const Plan tight = plan_of(c.model, fmt::format("{} --max-memory {}", c.flags, limit));
    check_rules(tight, false);
    CHECK(std::ranges::max(state_bytes(tight, DType::kBf16)) <= limit);
  }
}

TEST_CASE("a plan's size grows with tensors plus ranks") {
  CHECK(plan_text("qwen3-8b", "--dp 8192 --bucket-size 1").size() <
        1.05 * plan_text("qwen3-8b", "--dp 8 --bucket-size 1").size());
}
