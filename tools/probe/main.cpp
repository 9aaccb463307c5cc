// canzona-probe PLAN [SIDE]: on every rank of a plan, times its uneven collectives beside equal ones, and all
// that a hardware profile holds. Prints JSON for tools/gpu-check. It uses the back end directly, so it is not
// installed.

#include <algorithm>
#include <nlohmann/json.hpp>
#include <numeric>
#include <random>

#include "runtime/cuda/cuda_backend.h"
#include "runtime/engine/layout.h"
#include "schemas/prices.h"
#include "schemas/support/clock.h"
#include "tools/run/world.h"

namespace canzona {
namespace {

constexpr int kRepeats = 3;

class Probe {
 public:
  Probe(const std::string& path, const run::World& world, int64_t side)
      : world_(world), layout_(load(path, world), world.rank, DType::kBf16), side_(side) {
    hardware_.name = "measured";
    hardware_.gpus_per_node = world.local_size;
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
    for (const RankBucket& bucket : layout_.buckets) floats = std::max(floats, bucket.bucket->numel);
    memory_ = Allocation(device(), 4 * floats);
    device().zero(memory_.get(), memory_.bytes());
    fill_operands();
    world.broadcast(&hardware_.gpus_per_node, sizeof hardware_.gpus_per_node);
  }

  Json report() {
    measure_gpu();
    measure_solvers();
    if (world_.size > 1) measure_links();
    Json collectives = Json::array();
    for (int index = 0; index < count_of(layout_.buckets); ++index) time_bucket(index, collectives);
    if (network_.seconds > 0) hardware_.dp_bytes_per_second = network_.bytes / network_.seconds;
    const Json hardware = hardware_to_json(hardware_);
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
  View square(int index, Scalar type, int64_t side) const {
    return View::dense({memory_.get<float>() + index * side_ * side_, type}, side, side);
  }

  /// Zeros would draw less power, and so run faster. Each half of a word is an ordinary number in fp16, and
  /// makes one in fp32.
  void fill_operands() {
    std::minstd_rand random(1);
    std::vector<uint16_t> halves(4 * side_ * side_);
    for (uint16_t& half : halves) half = 0x3c00 | (random() >> 8 & 0x83ff);
    device().upload(memory_.get(), halves.data(), 8 * side_ * side_);
  }

  /// Ascending by doubling, up to `largest`.
  std::vector<int64_t> sides_up_to(int64_t largest) const {
    std::vector<int64_t> sides;
    for (int64_t side = largest; side >= std::max<int64_t>(4, side_ / 32); side /= 2)
      sides.insert(sides.begin(), side);
    return sides;
  }

  /// The best of a few runs, after one that connects and warms up. A run repeats the body, as a step would
  /// have other work queued, so that the wait at its end counts for little.
  template <class Body>
  double seconds(const Body& body, int times = 1) {
    int64_t best = INT64_MAX;
    for (int run = 0; run <= kRepeats; ++run) {
      device().finish();
      const int64_t begin = monotonic_nanoseconds();
      for (int i = 0; i < times; ++i) body();
      device().finish();
      if (run > 0) best = std::min(best, monotonic_nanoseconds() - begin);
    }
    return static_cast<double>(best) * 1e-9 / times;
  }

  /// What is left of a time without its fixed part. Noise must not make that nothing.
  static double beyond(double fixed, double time) { return std::max(time - fixed, time / 100); }

  /// Makes rates shares of the best of them, and returns that.
  static double to_shares(Curve& rates) {
    const double best = std::ranges::max(rates, {}, &Curve::value_type::second).second;
    for (auto& [size, rate] : rates) rate /= best;
    return best;
  }

  double seconds(canzona_collective_kind kind, canzona_group group, canzona_dtype dtype,
                 const std::vector<int64_t>& counts, int times = 1) {
    collective_ = {.size = sizeof collective_,
                   .kind = kind,
                   .group = group,
                   .dtype = dtype,
                   .data = memory_.get(),
                   .counts = counts.data(),
                   .received = square(2, Scalar::kFp32, side_).floats(),
                   .received_counts = counts.data(),
                   .label = "the probe"};
    return seconds(
        [&] {
          backend_.communicator->start({calls_});
          backend_.communicator->await({calls_});
        },
        times);
  }

  double product_rate(Scalar type, bool tf32, int64_t side) {
    const Gemm gemm{
        .a = square(0, type, side), .b = square(1, type, side), .c = square(2, type, side), .tf32 = tf32};
    const double time = seconds([&] { device().gemm(gemm); }, train_);
    return 2.0 * static_cast<double>(side * side * side) / beyond(hardware_.launch_seconds, time);
  }

  double copy_seconds(int64_t side) {
    const Combine copy{square(0, Scalar::kFp32, side), square(2, Scalar::kFp32, side)};
    return seconds([&] { device().launch(copy); }, train_);
  }

  void measure_gpu() {
    Hardware& h = hardware_;
    h.launch_seconds = copy_seconds(1);
    h.memory_bytes_per_second =
        8.0 * static_cast<double>(side_ * side_) / beyond(h.launch_seconds, copy_seconds(side_));
    h.product_efficiency.clear();
    for (const int64_t side : sides_up_to(side_))
      h.product_efficiency.emplace_back(2 * side * side * side, product_rate(Scalar::kFp16, false, side));
    const double whole = h.product_efficiency.back().second;
    h.flops_per_second = to_shares(h.product_efficiency);
    h.tf32_flops_per_second = product_rate(Scalar::kFp32, true, side_);
    h.fp32_flops_per_second = product_rate(Scalar::kFp32, false, side_);
    device().make_room(true);
    h.collective_share = std::clamp(1 - product_rate(Scalar::kFp16, false, side_) / whole, 0.0, 0.9);
    device().make_room(false);
  }

  void measure_solvers() {
    hardware_.eigh_seconds.clear();
    hardware_.qr_seconds.clear();
    for (const int64_t n : sides_up_to(side_ / 2)) {
      const View operand = square(0, Scalar::kFp32, n);
      const View matrix = square(2, Scalar::kFp32, n);
      float* const values = matrix.floats() + n * n;
      int* const status = reinterpret_cast<int*>(values + n);
      device().reserve_factorisations(n, 1, 1);
      const auto time = [&](const auto& solve) {
        return seconds([&] {
          device().gemm({.a = operand, .b = operand.t(), .c = matrix});
          solve();
        });
      };
      const double making = time([] {});
      const double eigh = time([&] { device().eigendecompose(matrix.floats(), values, n, 1, status); });
      const double qr = time([&] { device().orthonormalise(matrix.floats(), n, status, status + 1); });
      hardware_.eigh_seconds.emplace_back(n, beyond(making, eigh));
      hardware_.qr_seconds.emplace_back(n, beyond(making, qr));
    }
  }

  Links links_of(const Hardware& hardware, canzona_group group) const {
    const std::vector<int>& members = layout_.groups.members[group];
    return {hardware, members[0], members[1] - members[0], count_of(members), group == CANZONA_TENSOR};
  }

  /// A tiny all-gather goes once round a ring, and a tiny all-reduce twice, which tells hops from latency.
  void measure_links() {
    Hardware& h = hardware_;
    const auto once_round = [&](canzona_group group) {
      const std::vector<int64_t> ones(layout_.groups.size(group), 1);
      return seconds(CANZONA_ALL_GATHER, group, CANZONA_FP32, ones, train_);
    };
    const int nodes = static_cast<int>(ceil_div(world_.size, h.gpus_per_node));
    const canzona_group inside = nodes == 1 ? CANZONA_WORLD : CANZONA_TENSOR;
    if (const int members = layout_.groups.size(inside); members > 1 && h.gpus_per_node % members == 0) {
      const double once = once_round(inside);
      const double ring =
          std::clamp(seconds(CANZONA_ALL_REDUCE, inside, CANZONA_FP32, {1}, train_) - once, 0.0, once);
      h.hop_seconds = ring / (members - 1);
      h.latency_seconds = once - ring;
      h.link_efficiency.clear();
      for (const int64_t side : sides_up_to(side_)) {
        const int64_t each = side * side / members;
        if (each == 0) continue;
        const double bytes = 4.0 * static_cast<double>(each * (members - 1));
        const double time =
            seconds(CANZONA_ALL_TO_ALL, inside, CANZONA_FP32, std::vector(members, each), train_);
        h.link_efficiency.emplace_back(bytes, bytes / beyond(once, time));
      }
      if (!h.link_efficiency.empty()) h.tp_bytes_per_second = to_shares(h.link_efficiency);
    }
    if (nodes == 1) return;
    const double on_nodes = h.latency_seconds + (world_.size - nodes) * h.hop_seconds;
    h.network_hop_seconds = beyond(on_nodes, once_round(CANZONA_WORLD)) / (nodes - 1);
  }

  /// A ring between nodes uses several network cards, and the profile has the rate of one.
  void note_network(canzona_group group, double bytes, double time) {
    const Links links = links_of(hardware_, group);
    if (!links.leaves_node()) return;
    network_.bytes += bytes / links.cards();
    network_.seconds += beyond(links.ring_seconds(0), time);
  }

  /// `bytes` are those that a rank sends round a ring.
  void time_bucket(int index, Json& rows) {
    const RankBucket& bucket = layout_.buckets[index];
    const std::vector<int64_t>& uneven = layout_.slice_numel[index];
    const int members = count_of(uneven);
    if (members < 2 || bucket.bucket->numel < members) return;
    const std::vector<int64_t> equal(members, bucket.bucket->numel / members);
    for (const auto kind : {CANZONA_REDUCE_SCATTER, CANZONA_ALL_GATHER}) {
      const canzona_dtype dtype = kind == CANZONA_ALL_GATHER ? public_dtype(bucket.dtype) : CANZONA_FP32;
      const int64_t bytes = equal[0] * (members - 1) * bytes_of(dtype);
      const double time = seconds(kind, group_of(bucket), dtype, equal);
      note_network(group_of(bucket), static_cast<double>(bytes), time);
      rows.push_back({{"bucket", index},
                      {"kind", kind == CANZONA_ALL_GATHER ? "all-gather" : "reduce-scatter"},
                      {"owners", members - std::ranges::count(uneven, 0)},
                      {"bytes", bytes},
                      {"seconds", seconds(kind, group_of(bucket), dtype, uneven)},
                      {"equal_seconds", time}});
    }
  }

  const run::World& world_;
  RankLayout layout_;
  int64_t side_;
  int train_ = side_ >= 1024 ? 20 : 2;                     // a small side is a rehearsal
  Hardware hardware_ = default_hardware(Processor::kGpu);  // which stands for what the job has none of
  struct {
    double bytes = 0, seconds = 0;
  } network_;
  Backend backend_;
  Allocation memory_;
  Collective collective_{};
  std::array<const Collective*, 1> calls_{&collective_};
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
