#include "planner/search/bin_packing.h"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <set>
#include <tuple>

namespace canzona {
namespace {

using Wide = __int128;
constexpr double kPriceScale = 1 << 30;

/// The most valuable contents of one bin, by branch and bound.
class Knapsack {
 public:
  Knapsack(const std::vector<int64_t>& sizes, const Counts& counts, const std::vector<int64_t>& prices,
           Budget& budget)
      : best(sizes.size()),
        sizes_(sizes),
        counts_(counts),
        prices_(prices),
        budget_(budget),
        taken_(sizes.size()) {
    for (int i = 0; i < count_of(sizes); ++i) {
      if (prices[i] > 0 && counts[i] > 0) order_.push_back(i);
    }
    std::ranges::stable_sort(
        order_, [&](int a, int b) { return Wide{prices[a]} * sizes[b] > Wide{prices[b]} * sizes[a]; });
  }

  /// Stops early once the value passes `enough`. Returns whether `best` is known to be the maximum.
  bool solve(int64_t capacity, int64_t enough) {
    enough_ = enough;
    return branch(0, capacity, 0);
  }

  Counts best;
  int64_t best_value = 0;

 private:
  bool branch(size_t depth, int64_t room, int64_t value) {
    if (value > best_value) {
      best_value = value;
      best = taken_;
    }
    if (depth == order_.size()) return true;
    const int i = order_[depth];
    for (int n = static_cast<int>(std::min<int64_t>(counts_[i], room / sizes_[i])); n >= 0; --n) {
      if (!budget_.spend() || (best_value > enough_ && ++steps_since_enough_ > 200)) return false;
      const int64_t left = room - n * sizes_[i];
      const int64_t gained = value + n * prices_[i];
      // The rest can add no more than the room at the next best price for its size, and less as n falls.
      const int next = depth + 1 < order_.size() ? order_[depth + 1] : -1;
      const bool hopeless = next < 0
                                ? gained <= best_value
                                : Wide{left} * prices_[next] < Wide{best_value + 1 - gained} * sizes_[next];
      if (hopeless) break;
      taken_[i] = n;
      if (!branch(depth + 1, left, gained)) return false;
    }
    taken_[i] = 0;
    return true;
  }

  const std::vector<int64_t>& sizes_;
  const Counts& counts_;
  const std::vector<int64_t>& prices_;
  Budget& budget_;
  std::vector<int> order_;
  Counts taken_;
  int64_t enough_ = 0;
  int steps_since_enough_ = 0;
};

/// A basic solution of the linear program: `uses[r]` bins hold `patterns[r]`.
struct Basis {
  std::vector<Counts> patterns;
  std::vector<double> uses;
  std::vector<std::vector<double>> inverse;

  std::vector<int64_t> prices() const {
    std::vector<int64_t> result(uses.size());
    for (size_t i = 0; i < uses.size(); ++i) {
      double dual = 0;
      for (const std::vector<double>& row : inverse) dual += row[i];
      result[i] = static_cast<int64_t>(std::clamp(dual, 0.0, 64.0) * kPriceScale);
    }
    return result;
  }

  /// One simplex pivot. Returns false if rounding error leaves no row to replace.
  bool enter(const Counts& pattern) {
    const int rows = count_of(uses);
    std::vector<double> column(rows);
    int leaving = -1;
    for (int r = 0; r < rows; ++r) {
      column[r] = std::inner_product(pattern.begin(), pattern.end(), inverse[r].begin(), 0.0);
      if (column[r] > 1e-9 && (leaving < 0 || uses[r] * column[leaving] < uses[leaving] * column[r]))
        leaving = r;
    }
    if (leaving < 0) return false;
    uses[leaving] /= column[leaving];
    for (double& entry : inverse[leaving]) entry /= column[leaving];
    for (int r = 0; r < rows; ++r) {
      if (r == leaving) continue;
      uses[r] = std::max(0.0, uses[r] - column[r] * uses[leaving]);
      for (int i = 0; i < rows; ++i) inverse[r][i] -= column[r] * inverse[leaving][i];
    }
    patterns[leaving] = pattern;
    return true;
  }
};

class Packer {
 public:
  Packer(const std::vector<int64_t>& sizes, int64_t capacity, Budget& budget, std::vector<Counts>& packed)
      : sizes_(sizes), capacity_(capacity), budget_(budget), packed_(packed) {}

  Fit fit(const Counts& counts, int bins) {
    if (first_fit(counts, bins)) return Fit::kYes;
    Basis basis;
    if (bins <= 1 || relaxation_fails(counts, bins, basis)) return Fit::kNo;
    if (budget_.spent() || !tried_.emplace(bins, counts).second) return Fit::kUnknown;

    // Keep the whole bins of the fractional solution, then one fewer of each, then each single bin in turn.
    const size_t rows = counts.size();
    std::vector<Counts> choices(2, Counts(rows));
    std::vector<size_t> order(rows);
    for (size_t r = 0; r < rows; ++r) {
      choices[0][r] = static_cast<int>(std::min<double>(basis.uses[r] + 1e-6, bins));
      choices[1][r] = std::max(0, choices[0][r] - 1);
      order[r] = r;
    }
    std::ranges::stable_sort(order, std::greater(), [&](size_t r) { return basis.uses[r]; });
    for (const size_t r : order) {
      if (basis.uses[r] > 1e-6 && bins <= 4 * count_of(counts)) choices.emplace_back(rows).at(r) = 1;
    }
    for (const Counts& choice : choices) {
      if (dive(counts, bins, basis, choice)) return Fit::kYes;
    }
    return Fit::kUnknown;
  }

 private:
  bool dive(Counts counts, int bins, const Basis& basis, const Counts& copies) {
    const int before = count_of(packed_);
    for (size_t r = 0; r < copies.size(); ++r) {
      for (int copy = 0; copy < copies[r]; ++copy) {
        Counts& bin = packed_.emplace_back(basis.patterns[r]);
        for (size_t i = 0; i < bin.size(); ++i) counts[i] -= bin[i] = std::min(bin[i], counts[i]);
      }
    }
    const int used = count_of(packed_) - before;
    if (used > 0 && used <= bins && fit(counts, bins - used) == Fit::kYes) return true;
    packed_.resize(before);
    return false;
  }

  bool first_fit(Counts counts, int bins) {
    std::vector<std::pair<Counts, int>> runs;  // of equal bins
    while (std::ranges::any_of(counts, [](int n) { return n > 0; })) {
      Counts bin(counts.size());
      int64_t room = capacity_;
      int repeats = INT32_MAX;
      for (size_t i = 0; i < counts.size(); ++i) {
        bin[i] = static_cast<int>(std::min<int64_t>(counts[i], room / sizes_[i]));
        room -= bin[i] * sizes_[i];
        if (bin[i] > 0) repeats = std::min(repeats, counts[i] / bin[i]);
      }
      budget_.spend(count_of(counts));
      bins -= repeats;
      if (bins < 0) return false;
      for (size_t i = 0; i < counts.size(); ++i) counts[i] -= repeats * bin[i];
      runs.emplace_back(std::move(bin), repeats);
    }
    for (const auto& [bin, repeats] : runs) packed_.insert(packed_.end(), repeats, bin);
    return true;
  }

  /// True only with a certificate: prices at which the items are worth more than all the bins can hold.
  bool relaxation_fails(const Counts& counts, int bins, Basis& basis) {
    const int rows = count_of(counts);
    for (int i = 0; i < rows; ++i) {
      const int most = static_cast<int>(std::clamp<int64_t>(counts[i], 1, capacity_ / sizes_[i]));
      basis.patterns.emplace_back(rows).at(i) = most;
      basis.inverse.emplace_back(rows).at(i) = 1.0 / most;
      basis.uses.push_back(1.0 * counts[i] / most);
    }
    constexpr auto kImproves = static_cast<int64_t>(kPriceScale * (1 + 1e-7));
    for (int pivot = 0; pivot < 40 * rows && budget_.spend(rows * rows); ++pivot) {
      const std::vector<int64_t> prices = basis.prices();
      Knapsack knapsack(sizes_, counts, prices, budget_);
      const bool exact = knapsack.solve(capacity_, kImproves);
      Wide worth = 0;
      for (int i = 0; i < rows; ++i) worth += Wide{prices[i]} * counts[i];
      if (exact && worth > Wide{knapsack.best_value} * bins) return true;
      if (knapsack.best_value <= kImproves || !basis.enter(knapsack.best)) break;
    }
    return false;
  }

  const std::vector<int64_t>& sizes_;
  int64_t capacity_;
  Budget& budget_;
  std::vector<Counts>& packed_;
  std::set<std::pair<int, Counts>> tried_;
};

}  // namespace

Fit pack_bins(const std::vector<int64_t>& sizes, const Counts& counts, int bins, int64_t capacity,
              Budget& budget, std::vector<Counts>& packed) {
  packed.clear();
  return Packer(sizes, capacity, budget, packed).fit(counts, bins);
}

}  // namespace canzona
