#include "planner/search/descent.h"

#include <algorithm>
#include <set>

#include "planner/search/budget.h"

namespace canzona {
namespace {

constexpr int kPartners = 24;
constexpr int kSample = 40;
constexpr int kMostEqual = 8;

/// Items that move as one: a matrix, or a unit whose owner is a single GPU.
struct Piece {
  int first, count;
  int64_t weight, other;
};

/// Consecutive pieces of a list, with their totals.
struct Parcel {
  int first = 0;
  int count = 0;
  int64_t weight = 0;
  int64_t other = 0;
};

class Descender {
 public:
  Descender(const Problem& problem, const Descent& descent, Assignment& assignment)
      : problem_(problem),
        descent_(descent),
        assignment_(assignment),
        weight_(gpu_loads(problem, assignment)),
        other_(gpu_state_bytes(problem, assignment)),
        held_(problem.gpus),
        budget_(2'000'000 / problem.budget_divisor + 100 * int64_t{count_of(assignment)}) {
    const bool memory = descent.lower == Measure::kMemory;
    if (memory) std::swap(weight_, other_);
    for (const Unit& unit : problem.units) {
      const int count = problem.spreads(unit) ? 1 : unit.count;
      for (int first = unit.first; first < unit.first + unit.count; first += count) {
        Piece piece{first, count, 0, problem.grid_of(unit).shards == 1 ? unit.master_bytes : 0};
        for (int i = first; i < first + count; ++i) {
          piece.weight += problem.items[i].load;
          piece.other += problem.items[i].state_bytes;
        }
        if (memory) std::swap(piece.weight, piece.other);
        held_[assignment[first].gpu].push_back(count_of(pieces_));
        pieces_.push_back(piece);
      }
    }
    for (int gpu = 0; gpu < problem.gpus; ++gpu) {
      std::ranges::stable_sort(held_[gpu], {}, [&](int piece) { return pieces_[piece].weight; });
      ranked_.emplace(weight_[gpu], gpu);
    }
  }

  void run() {
    while (!budget_.spent() && ranked_.rbegin()->first > descent_.goal) {
      const int top = ranked_.rbegin()->second;
      if (std::ranges::none_of(partners(top),
                               [&](const auto& partner) { return exchange(top, partner.second); }))
        return;
    }
  }

 private:
  /// The lightest GPUs of all, with those in the same host group and those of the same expert rank.
  std::set<std::pair<int64_t, int>> partners(int top) const {
    std::set<std::pair<int64_t, int>> found(ranked_.begin(),
                                            std::next(ranked_.begin(), std::min(kPartners, problem_.gpus)));
    const int group = problem_.host_group;
    const int stride = problem_.grids[1].stride;
    for (int i = 1; i <= kPartners; ++i) {
      for (const int64_t gpu :
           {int64_t{top / group * group + (top + i) % group}, (top + int64_t{i} * stride) % problem_.gpus}) {
        found.emplace(weight_[gpu], gpu);
      }
    }
    return found;
  }

  /// What may go from one GPU to the other: nothing, or a few equal pieces. `pieces` receives the list that
  /// they index.
  std::vector<Parcel> parcels(int from, int to, std::vector<int>& pieces) {
    std::vector<Parcel> all;
    pieces.clear();
    for (const int p : held_[from]) {
      const Piece& piece = pieces_[p];
      const Unit& unit = problem_.units[problem_.items[piece.first].unit];
      const Grid& grid = problem_.grid_of(unit);
      const bool pinned =
          descent_.keep_owners || problem_.spreads(unit) || problem_.items[piece.first].spread > 0;
      if (!grid.contains(to) || (pinned && grid.replica_of(to) != grid.replica_of(from))) continue;
      const bool repeats = !pieces.empty() && pieces_[pieces.back()].weight == piece.weight &&
                           pieces_[pieces.back()].other == piece.other;
      const Parcel before = repeats ? all.back() : Parcel{count_of(pieces)};
      if (before.count == kMostEqual) continue;
      all.push_back(
          {before.first, before.count + 1, before.weight + piece.weight, before.other + piece.other});
      pieces.push_back(p);
    }
    budget_.spend(count_of(held_[from]) + 1);
    std::vector<Parcel> sample(1);
    for (size_t i = 0; i < all.size(); i += ceil_div(count_of(all), kSample)) sample.push_back(all[i]);
    return sample;
  }

  /// Makes the move or swap that best evens out the two GPUs. Returns whether there was one.
  bool exchange(int top, int low) {
    if (weight_[low] >= weight_[top]) return false;
    const std::vector<Parcel> outgoing = parcels(top, low, leaving_);
    const std::vector<Parcel> incoming = parcels(low, top, arriving_);
    budget_.spend(count_of(outgoing) * count_of(incoming) / 4);
    std::tuple best(weight_[top], Parcel(), Parcel());
    for (const Parcel& out : outgoing) {
      for (const Parcel& in : incoming) {
        const int64_t weight = out.weight - in.weight;
        const int64_t other = out.other - in.other;
        const int64_t peak = std::max(weight_[top] - weight, weight_[low] + weight);
        const int64_t other_peak = other > 0 ? other_[low] + other : other_[top] - other;
        if (peak < std::get<0>(best) && other_peak <= descent_.other_limit) best = {peak, out, in};
      }
    }
    const auto [peak, out, in] = best;
    for (int i = 0; i < out.count; ++i) move(leaving_[out.first + i], top, low);
    for (int i = 0; i < in.count; ++i) move(arriving_[in.first + i], low, top);
    return out.count > 0;
  }

  void move(int p, int from, int to) {
    const Piece& piece = pieces_[p];
    std::erase(held_[from], p);
    held_[to].insert(
        std::ranges::upper_bound(held_[to], piece.weight, {}, [&](int q) { return pieces_[q].weight; }), p);
    for (const auto& [gpu, sign] : {std::pair(from, -1), std::pair(to, 1)}) {
      ranked_.erase({weight_[gpu], gpu});
      weight_[gpu] += sign * piece.weight;
      other_[gpu] += sign * piece.other;
      ranked_.emplace(weight_[gpu], gpu);
    }
    for (int i = piece.first; i < piece.first + piece.count; ++i) assignment_[i].gpu = to;
  }

  const Problem& problem_;
  const Descent& descent_;
  Assignment& assignment_;
  std::vector<int64_t> weight_;
  std::vector<int64_t> other_;
  std::vector<Piece> pieces_;
  std::vector<std::vector<int>> held_;  // by ascending weight
  std::set<std::pair<int64_t, int>> ranked_;
  Budget budget_;
  std::vector<int> leaving_;
  std::vector<int> arriving_;
};

}  // namespace

void descend(const Problem& problem, const Descent& descent, Assignment& assignment) {
  Descender(problem, descent, assignment).run();
}

}  // namespace canzona
