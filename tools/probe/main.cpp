// canzona-probe PLAN [SIDE]: on every rank of a plan, times its uneven collectives beside equal ones, and the
// GPU's products and copies. Prints JSON for tools/gpu-check. It uses the back end directly, so it is not
// installed.

#include <algorithm>
#include <nlohmann/json.hpp>
#include <numeric>

#include "runtime/cuda/cuda_backend.h"
#include "runtime/engine/layout.h"
#include "schemas/support/clock.h"
#include "tools/run/world.h"

namespace canzona {
namespace {

constexpr int kRepeats = 3;

class Probe {
 public:
  Probe(const std::string& path, const run::World& world, int64_t side)
      : world_(world), layout_(load(path, world), world.rank, DType::kBf16), side_(side) {
    std::array<char, CANZONA_NCCL_ID_BYTES> id{};
    if (world.rank == 0) cuda_module().nccl_id(id.data());
    world.broadcast(id.data(), count_of(id));
    const CudaOptions options{.device = world.local_rank % cuda_module().devices(),
                              .nccl_id = id.data(),
                              .use_nccl = world.size > 1,
                              .timeout_seconds = world.timeout_seconds};
    backend_ = cuda_module().create(options, layout_.groups);
    if (backend_.communicator) backend_.communicator->connect_groups();
    int64_t floats = 3 * side * side + world.size;
    for (const LocalBucket& bucket : layout_.buckets) floats = std::max(floats, bucket.bucket->numel);
    memory_ = Allocation(device(), 4 * floats);
    device().zero(memory_.get(), memory_.bytes());
  }

  Json report() {
    Json hardware{{"flops_per_second", product_rate(Scalar::kFp16, false)},
                  {"tf32_flops_per_second", product_rate(Scalar::kFp32, true)},
                  {"fp32_flops_per_second", product_rate(Scalar::kFp32, false)}};
    const double copy =
        seconds([&] { device().launch(Combine{square(0, Scalar::kFp32), square(1, Scalar::kFp32)}); });
    hardware["memory_bytes_per_second"] = 8.0 * static_cast<double>(side_ * side_) / copy;
    if (world_.size > 1)
      hardware["latency_seconds"] = seconds(CANZONA_ALL_REDUCE, CANZONA_WORLD, CANZONA_FP32, {1});
    if (const int tp = layout_.groups.size(CANZONA_TENSOR); tp > 1) {
      const int64_t each = std::max<int64_t>(1, side_ * side_ / tp);
      const double time = seconds(CANZONA_ALL_TO_ALL, CANZONA_TENSOR, CANZONA_FP32, std::vector(tp, each));
      hardware["tp_bytes_per_second"] = 4.0 * static_cast<double>(each * (tp - 1)) / time;
    }
    Json collectives = Json::array();
    for (int index = 0; index < count_of(layout_.buckets); ++index) time_bucket(index, collectives);
    double bytes = 0;
    double time = 0;
    for (const Json& row : collectives) {
      bytes += row["bytes"].get<double>();
      time += row["seconds"].get<double>();
    }
    if (time > 0) hardware["dp_bytes_per_second"] = bytes / time;
    const std::string nccl = backend_.communicator ? "; " + backend_.communicator->describe() : "";
    return {{"versions", device().describe() + nccl}, {"hardware", hardware}, {"collectives", collectives}};
  }

 private:
  static std::shared_ptr<const Plan> load(const std::string& path, const run::World& world) {
    auto plan = std::make_shared<const Plan>(load_plan(path));
    if (plan->topology.world() != world.size)
      reject("the plan is for {} ranks, but there are {}", plan->topology.world(), world.size);
    return plan;
  }

  Device& device() const { return *backend_.device; }
  View square(int index, Scalar type) const {
    return View::dense({memory_.get<float>() + index * side_ * side_, type}, side_, side_);
  }

  /// The best of a few runs, after one that connects and warms up.
  template <class Body>
  double seconds(const Body& body) {
    int64_t best = INT64_MAX;
    for (int run = 0; run <= kRepeats; ++run) {
      device().finish();
      const int64_t begin = monotonic_nanoseconds();
      body();
      device().finish();
      if (run > 0) best = std::min(best, monotonic_nanoseconds() - begin);
    }
    return static_cast<double>(best) * 1e-9;
  }

  double seconds(canzona_collective_kind kind, canzona_group group, canzona_dtype dtype,
                 const std::vector<int64_t>& counts) {
    collective_ = {.size = sizeof collective_,
                   .kind = kind,
                   .group = group,
                   .dtype = dtype,
                   .data = memory_.get(),
                   .counts = counts.data(),
                   .received = square(2, Scalar::kFp32).floats(),
                   .received_counts = counts.data(),
                   .label = "the probe"};
    return seconds([&] {
      backend_.communicator->start(collective_);
      backend_.communicator->await(collective_);
    });
  }

  double product_rate(Scalar type, bool tf32) {
    const Gemm gemm{.a = square(0, type), .b = square(1, type), .c = square(2, type), .tf32 = tf32};
    return 2.0 * static_cast<double>(side_ * side_ * side_) / seconds([&] { device().gemm(gemm); });
  }

  /// `bytes` are those that a rank sends round a ring.
  void time_bucket(int index, Json& rows) {
    const LocalBucket& bucket = layout_.buckets[index];
    const std::vector<int64_t>& uneven = bucket.slice_numel;
    const int members = count_of(uneven);
    if (members < 2 || bucket.bucket->numel < members) return;
    const std::vector<int64_t> equal(members, bucket.bucket->numel / members);
    for (const auto kind : {CANZONA_REDUCE_SCATTER, CANZONA_ALL_GATHER}) {
      const canzona_dtype dtype = kind == CANZONA_ALL_GATHER ? public_dtype(bucket.dtype) : CANZONA_FP32;
      rows.push_back({{"bucket", index},
                      {"kind", kind == CANZONA_ALL_GATHER ? "all-gather" : "reduce-scatter"},
                      {"owners", members - std::ranges::count(uneven, 0)},
                      {"bytes", equal[0] * (members - 1) * bytes_of(dtype)},
                      {"seconds", seconds(kind, bucket.group, dtype, uneven)},
                      {"equal_seconds", seconds(kind, bucket.group, dtype, equal)}});
    }
  }

  const run::World& world_;
  RankLayout layout_;
  int64_t side_;
  Backend backend_;
  Allocation memory_;
  Collective collective_{};
};

}  // namespace
}  // namespace canzona

int main(int argc, char** argv) {
  using namespace canzona;
  std::optional<run::World> world;
  try {
    if (argc < 2 || argc > 3) reject("usage: canzona-probe PLAN [SIDE]");
    world.emplace().timeout_seconds = CANZONA_DEFAULT_TIMEOUT_SECONDS;
    const int64_t side = std::clamp<int64_t>(argc > 2 ? parse_quantity(argv[2]) : 8192, 8, 1 << 15);
    const Json report = Probe(argv[1], *world, side).report();
    if (world->rank == 0) fmt::print("{}", format_json(report));
    std::fflush(stdout);
    world->finish();
    return 0;
  } catch (const std::exception& error) {
    std::fprintf(stderr, "canzona-probe: %s\n", error.what());
    if (world) world->abort(1);
    return 1;
  }
}
