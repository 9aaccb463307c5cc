#include "schemas/step.h"

#include <cmath>
#include <numeric>

namespace canzona {

DeviceTraits traits_of(Processor processor, int workers) {
  if (processor == Processor::kGpu) return {processor, 1024, int64_t{3} << 26, int64_t{1} << 26};
  // With their scratch, the matrices of a launch are about what a core's own cache holds.
  return {processor, 96, int64_t{workers} << 21, 1 << 16, workers};
}

int batch_size(const DeviceTraits& traits, int64_t rows, int64_t cols, int count) {
  constexpr int64_t kMost = 4096;
  // Beyond this, launches no longer count beside the products, and a larger batch only needs more scratch.
  constexpr int64_t kEnoughCubes = int64_t{1} << 38;
  const int64_t s = std::min(rows, cols);
  const int64_t room = std::clamp<int64_t>(
      std::min(traits.batch_elements / (rows * cols), kEnoughCubes / s / s / s), 1, kMost);
  // A CPU takes whole waves of tasks.
  if (traits.processor != Processor::kGpu) return static_cast<int>(room);
  return static_cast<int>(ceil_div(count, ceil_div(count, room)));
}

int launch_batch(const DeviceTraits& traits, int64_t numel, int64_t count) {
  constexpr int64_t kMost = 4096;
  const int64_t share = std::min(kMost, ceil_div(count, traits.workers));
  return static_cast<int>(
      std::clamp<int64_t>(traits.launch_elements / std::max<int64_t>(1, numel), 1, share));
}

int64_t refresh_period(const Settings& settings) {
  constexpr std::string_view kName = "precondition_frequency";
  return settings.contains(kName) ? static_cast<int64_t>(number_of(settings, kName)) : 1;
}

bool lie_in_one_piece(std::span<const Overlap> parts, int64_t shard_cols, int64_t matrix_cols) {
  for (size_t i = 0; i < parts.size(); ++i) {
    if (parts[i].cols != shard_cols || shard_cols != matrix_cols) return false;
    if (i > 0 && parts[i].a_row != parts[i - 1].a_row + parts[i - 1].rows) return false;
  }
  return !parts.empty();
}

int64_t triangle_tile(const DeviceTraits& traits, int64_t side, int64_t batch, int64_t least) {
  // Fewer results than this leave multiprocessors idle, which cuBLAS mends only for a plain product.
  constexpr int64_t kLeastResults = 1 << 21;
  if (traits.processor != Processor::kGpu || batch * side <= kLeastResults / side) return 0;
  // cuBLAS's own tiles have sides of 256, 128 and 64. More than 20 across would save next to nothing.
  for (const int64_t unit : {least, int64_t{128}, int64_t{64}}) {
    for (int64_t across = 20; across >= 2; --across) {
      if (side % (across * unit) == 0 && side / across >= least &&
          (across >= 4 || side <= 2 * traits.symmetric_block))
        return side / across;
    }
  }
  return 0;
}

int muon_launch_batch(const DeviceTraits& traits, int64_t numel, int count) {
  return traits.processor == Processor::kGpu ? count : launch_batch(traits, numel, count);
}

/// TF32 needs rows that start at multiples of 16 bytes.
bool iterates_in_place(const Runs& runs, int64_t cols, int64_t batch) {
  return batch == 1 && runs.precision == Precision::kFp32 && (!runs.tf32 || cols % 4 == 0);
}

bool leaves_iterate(const Runs& runs, const Settings& muon) {
  return runs.precision != Precision::kFp32 && number_of(muon, "normalize_rows") == 0 &&
         number_of(muon, "normalize_elements") == 0;
}

/// Panels of s columns are large enough to multiply fast, and fit a spare square.
int64_t panel_width(int64_t s, int64_t l) {
  constexpr int64_t kLeast = 512;
  return s < kLeast && l > s ? std::min(l, kLeast * kLeast / s / 8 * 8) : s;  // every panel starts aligned
}

Tiling::Tiling(int64_t matrix_rows, int64_t matrix_cols, const Settings& settings)
    : rows(matrix_rows), cols(matrix_cols) {
  const auto limit = static_cast<int64_t>(number_of(settings, "max_preconditioner_dim"));
  height = limit == 0 ? rows : std::min(rows, limit);
  width = limit == 0 ? cols : std::min(cols, limit);
}

/// An eigenvalue m of M becomes m (a + b m)^4. Each step gives the two ends of the range that is left the
/// same value, and the highest between them the value 1, which narrows the range fastest: about elevenfold,
/// at first. But it takes no large eigenvalue so low that fp32 would lose it.
NewtonRoot::NewtonRoot() {
  constexpr double kCushion = 3e-3, kHigh = 1 + 1e-4;
  const auto root = [](double value) { return std::sqrt(std::sqrt(value)); };
  double low = 0.9 * kFloor;
  for (Coefficients& step : steps) {
    const double end = std::max(low, kCushion);
    const double zero = (kHigh * root(kHigh) - end * root(end)) / (root(kHigh) - root(end));  // of T
    const double most = root(zero / 5) * (zero - zero / 5), least = root(low) * (zero - low) / most;
    step = {static_cast<float>(zero / most), static_cast<float>(-1 / most), 0};
    low = least * least * least * least;
  }
  // Through m^(-1/4) at Chebyshev's three points.
  const double middle = (1 + low) / 2, apart = (1 - low) / 2 * std::sqrt(0.75);
  const double left = 1 / root(middle - apart), centre = 1 / root(middle), right = 1 / root(middle + apart);
  const double slope = (right - left) / (2 * apart), bend = (right + left - 2 * centre) / (2 * apart * apart);
  parabola = {static_cast<float>(centre - slope * middle + bend * middle * middle),
              static_cast<float>(slope - 2 * bend * middle), static_cast<float>(bend)};
}

bool has_second_moment(const Settings& shampoo) {
  const std::string& grafting = word_of(shampoo, "grafting");
  return grafting != "none" && grafting != "sgd";
}

int64_t rotated_side(int64_t side, const Settings& soap) {
  const auto limit = static_cast<int64_t>(number_of(soap, "max_preconditioner_dim"));
  return limit == 0 || side <= limit ? side : 0;
}

std::vector<std::vector<int>> deal_waves(std::span<const WaveMember> matrices) {
  std::vector<std::vector<int>> kinds;
  double triangles = 0;  // elements
  for (int i = 0; i < count_of(matrices); ++i) {
    const auto kind = std::ranges::find_if(kinds, [&](const std::vector<int>& known) {
      return matrices[known[0]].group == matrices[i].group && matrices[known[0]].runs == matrices[i].runs;
    });
    (kind == kinds.end() ? kinds.emplace_back() : *kind).push_back(i);
    triangles += static_cast<double>(packed_elements(std::min(matrices[i].rows, matrices[i].cols)));
  }
  // The last wave's sum and the first's broadcast lie under nothing, so more waves are better, for as long as
  // each still fills the links.
  constexpr double kFillsLinks = 12e6;
  const int wanted = static_cast<int>(std::clamp(triangles / kFillsLinks, 2.0, 8.0));
  std::vector<std::vector<int>> waves;
  for (std::vector<int>& kind : kinds) {
    // Small and large take turns, since a small one's products are too short to hide its transfers. The links
    // start sooner if the smallest comes first.
    std::ranges::stable_sort(kind, {}, [&](int i) { return matrices[i].rows * matrices[i].cols; });
    const int64_t parts = std::min<int64_t>(count_of(kind), ceil_div(wanted, count_of(kinds)));
    for (int64_t turn = 0; turn < parts; ++turn) {
      const int64_t part = turn % 2 == 0 ? turn / 2 : (parts + turn) / 2;
      waves.emplace_back(kind.begin() + part * count_of(kind) / parts,
                         kind.begin() + (part + 1) * count_of(kind) / parts);
    }
  }
  return waves;
}

Outline muon_outline(const Runs& runs, const Settings& muon) {
  return {2 * runs.count() + (number_of(muon, "normalize_rows") != 0 ? 4 : 2), 2 * runs.count()};
}

}  // namespace canzona
