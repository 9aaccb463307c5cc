#pragma once

#include <functional>
#include <optional>

#include "planner/problem.h"
#include "planner/search/bin_packing.h"

namespace canzona {

/// The owners of the dense grid, each as a count of every kind of unit. What is worked out for one count then
/// serves all owners that have it, so they can trade several units at a time cheaply.
class Owners {
 public:
  explicit Owners(const Problem& problem);

  int kinds() const { return count_of(units_of_kind_); }
  bool can_trade() const { return kinds() <= 12; }
  const Unit& example(int kind) const { return problem_.units[units_of_kind_[kind][0]]; }
  int units(int kind) const { return count_of(units_of_kind_[kind]); }
  std::vector<Counts> counts_in(const Assignment& assignment) const;
  /// The items of the first units of each kind, which stand for any others.
  std::vector<int> items_of(const Counts& owner) const;

  /// Empty if it is not below `to_beat`.
  using Objective = std::function<std::optional<int64_t>(const Counts& owner, int64_t to_beat)>;
  /// Lowers the largest objective by trades between the worst owner and any other, and returns it, or `goal`.
  int64_t lower(std::vector<Counts>& owners, int64_t goal, const Objective& objective, Budget& budget);

  /// Gives the dense items their tasks. tasks_of(owner) is in the order of items_of, with hosts from 0. With
  /// `keep`, each unit stays with the owner that it has in `assignment`.
  void deal(const std::vector<Counts>& owners,
            const std::function<const Assignment&(const Counts&)>& tasks_of, bool keep,
            Assignment& assignment) const;

 private:
  const Problem& problem_;
  std::vector<std::vector<int>> units_of_kind_;
  std::vector<Counts> trades_;
};

}  // namespace canzona
