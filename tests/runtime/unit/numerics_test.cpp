#include <sys/mman.h>

#include <algorithm>
#include <atomic>
#include <cmath>
#include <random>
#include <thread>

#include "runtime/cpu/cpu_device.h"
#include "runtime/optimizers/newton_schulz.h"
#include "tests/catch.h"

using namespace canzona;

namespace {

/// Every finite value converts back to itself, and the midpoint above it goes to the even neighbour.
template <class Narrow>
int rounding_faults(uint16_t infinity) {
  int faults = 0;
  for (uint16_t bits = 0; bits + 1 < infinity; ++bits) {
    const float low = widen(Narrow{bits});
    const float middle = low + (widen(Narrow{static_cast<uint16_t>(bits + 1)}) - low) / 2;
    for (const auto& [value, expected] : {std::pair<float, int>{low, bits},
                                          {-low, bits | 0x8000},
                                          {middle, bits + bits % 2},
                                          {std::nextafter(middle, INFINITY), bits + 1}}) {
      Narrow rounded{};
      store(rounded, value);
      faults += rounded.bits != expected ? 1 : 0;
    }
  }
  return faults;
}

/// U diag(values) V^T, where U and V are products of rotations, and the exact result of five iterations on
/// it.
struct Spectrum {
  static constexpr int64_t kRows = 208;  // above the side at which symmetric products are halved
  static constexpr int64_t kCols = 520;
  std::vector<float> input;
  std::vector<double> expected;

  explicit Spectrum(const std::function<double(int)>& value) : expected(kRows * kCols) {
    std::vector<double> x(kRows * kCols);
    double squares = 0;
    for (int i = 0; i < kRows; ++i) squares += value(i) * value(i);
    for (int i = 0; i < kRows; ++i) {
      double s = x[i * kCols + i] = value(i) / std::sqrt(squares);
      for (int step = 0; step < 5; ++step) s *= 3.4445 - 4.7750 * s * s + 2.0315 * s * s * s * s;
      expected[i * kCols + i] = s;
    }
    for (std::vector<double>* matrix : {&x, &expected}) mix(*matrix);
    input.assign(x.begin(), x.end());
  }

  static void mix(std::vector<double>& m) {
    std::mt19937 random(1);
    for (int turn = 0; turn < 6000; ++turn) {
      const bool rows = turn % 3 == 0;
      const int64_t n = rows ? kRows : kCols;
      const int64_t a = random() % n;
      const int64_t b = (a + 1 + random() % (n - 1)) % n;
      for (int64_t k = 0; k < (rows ? kCols : kRows); ++k) {
        double& p = m[rows ? a * kCols + k : k * kCols + a];
        double& q = m[rows ? b * kCols + k : k * kCols + b];
        std::tie(p, q) = std::pair(0.6 * p + 0.8 * q, 0.8 * p - 0.6 * q);
      }
    }
  }

  double error(const std::string& precision, const std::string& iteration) const {
    const auto device = make_cpu_device(1);
    const Allocation memory(*device, 1 << 23);
    Arena arena(memory.get());
    const Runs runs = Runs::shared(
        complete_settings("muon", {{"precision", precision}, {"iteration", iteration}}), Processor::kGpu);
    std::vector<float> result = input;
    const View wide = View::dense({result.data()}, kRows, kCols);
    const View x = arena.matrices(kRows, kCols, 1, scalar_of(runs.precision));
    const View spare = arena.matrices(kRows, kCols, 1, x.data.type);
    const NewtonSchulz iterations(arena, arena, device->traits(), runs, x, spare, false, precision == "fp32");
    device->launch(Combine{wide, iterations.stored(0), iterations.lift()});
    for (int run = 0; run < runs.count(); ++run) {
      iterations.form_gram(*device, run, true);
      iterations.apply(*device, run, iterations.core(*device, run, true), 1);
    }
    device->launch(Combine{iterations.stored(runs.count()), wide, 1 / iterations.lift()});
    double error = 0;
    double norm = 0;
    for (size_t i = 0; i < result.size(); ++i) {
      error += std::pow(result[i] - expected[i], 2);
      norm += std::pow(expected[i], 2);
    }
    return std::sqrt(error / norm);
  }
};

}  // namespace

TEST_CASE("16-bit types round to nearest even") {
  CHECK(rounding_faults<Bf16>(0x7f80) == 0);
  CHECK(rounding_faults<Fp16>(0x7c00) == 0);
  Fp16 half{};
  Bf16 brain{};
  store(half, 65520.0F);
  store(brain, same_bits<float>(0x7f800001U));
  CHECK((std::isinf(widen(half)) && std::isnan(widen(brain)) && widen(Fp16{0x3c00}) == 1 &&
         widen(Fp16{1}) == 0x1p-24F));
}

TEST_CASE("each iteration that Muon picks is as accurate as the standard one in bf16") {
  const std::function<double(int)> spectra[] = {[](int i) { return 1 + i / 100.0; },
                                                [](int i) { return std::pow(1e-5, i / 207.0); },
                                                [](int i) { return i < 4 ? 1.0 : 0.0; }};
  for (const auto& values : spectra) {
    const Spectrum spectrum(values);
    const double standard = spectrum.error("bf16", "standard");
    CHECK(spectrum.error("bf16", "symmetric") < 1.05 * standard);
    CHECK(spectrum.error("auto", "auto") < 0.5 * standard);
    for (const char* iteration : {"standard", "symmetric", "gram"}) {
      CHECK(spectrum.error("fp32", iteration) < 0.005 * standard);
    }
  }
}

TEST_CASE("the Gram iteration in fp32 stays accurate on ill-conditioned input") {
  const Spectrum spectrum([](int i) { return std::pow(1e-5, i / 207.0); });
  CHECK(spectrum.error("fp32", "gram") < 7.5e-5);
}

TEST_CASE("the CPU's tiled mirror does what the plain kernel does") {
  const auto device = make_cpu_device(2);
  for (const int64_t n : {1, 7, 8, 9, 16, 23, 24, 41, 200}) {
    for (const auto& [type, adds] :
         {std::pair{Scalar::kFp32, false}, {Scalar::kFp32, true}, {Scalar::kBf16, false}}) {
      CAPTURE(n, type, adds);
      std::mt19937 random(n);
      std::vector<float> addend(2 * n * (n + 3));
      std::vector<float> tiled = addend;
      for (std::vector<float>* values : {&addend, &tiled})
        std::ranges::generate(*values, [&] { return static_cast<float>(random() % 1000000); });
      std::vector<float> plain = tiled;
      const auto mirror = [&, type = type, adds = adds](std::vector<float>& values) {
        return Mirror{View::dense({values.data(), type}, n, n + 3, 2).block(0, 0, n, n),
                      adds ? addend.data() : nullptr, 2};
      };
      const std::vector<float> before = tiled;
      device->launch(mirror(tiled));
      for (int64_t block = 0; block < mirror(plain).blocks(); ++block) mirror(plain)(block, CpuLanes());
      CHECK(tiled == plain);
      CHECK((tiled != before) == (n > 1 || adds));
    }
  }
}

TEST_CASE("the CPU runs each task once, on a worker of its own, and passes on a failure") {
  const auto device = make_cpu_device(3);
  for (const int workers : {1, 3}) {
    std::vector<int> runs(11);
    std::array<std::atomic<int>, 3> busy{};
    std::atomic<int> faults = 0;
    device->run_tasks(count_of(runs), workers, [&](int index, int worker) {
      faults += worker >= workers || worker != device->worker() || busy.at(worker)++ != 0 ? 1 : 0;
      std::this_thread::sleep_for(std::chrono::milliseconds(1));
      ++runs[index];
      --busy.at(worker);
    });
    CHECK(faults == 0);
    CHECK(runs == std::vector<int>(11, 1));
    CHECK_THROWS_WITH(device->run_tasks(6, workers,
                                        [](int index, int /*worker*/) {
                                          if (index == 4) throw std::runtime_error("no memory");
                                        }),
                      "no memory");
    CHECK(device->worker() == 0);
  }
}

TEST_CASE("kernels and products reach past element 2^31") {
  constexpr int64_t kStride = (int64_t{1} << 31) + 64;
  constexpr size_t kBytes = 4 * (kStride + 64);
  void* memory =
      mmap(nullptr, kBytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  REQUIRE(memory != MAP_FAILED);
  const View far{{memory}, 2, 2, kStride};
  std::vector<float> near{1, 2, 3, 4};
  const auto device = make_cpu_device(1);
  device->launch(Combine{View::dense({near.data()}, 2, 2), far, 2});
  CHECK(static_cast<float*>(memory)[kStride + 1] == 8);
  const View pair{{memory}, 1, 2, 2, 2, kStride};
  device->gemm({pair, pair.t(), View::dense({near.data()}, 1, 1, 2)});
  CHECK(near == std::vector<float>{20, 100, 3, 4});
  munmap(memory, kBytes);
}
