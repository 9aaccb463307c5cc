#pragma once

#include <map>

#include "planner/search/owners.h"

namespace canzona {

/// Search for dense stages with few kinds of unit, all hosted. Owners trade units, and the best hosts and
/// micro-groups for each count of them are worked out once.
class GroupSearch {
 public:
  static bool applies(const Problem& problem);
  GroupSearch(const Problem& problem, int64_t bound);

  /// From the owners of `start`, lowers the busiest GPU, then the critical path, then the fullest owner's
  /// memory.
  Assignment improve(const Assignment& start);

 private:
  struct Schedule {
    Assignment tasks;  // in the order of items_of()
    int64_t busiest = 0;
    int64_t path = 0;
  };

  int64_t total(const Counts& owner, const std::vector<int64_t>& per_kind) const;
  const Schedule& hosts(const Counts& owner);
  const Schedule& schedule(const Counts& owner, int64_t busiest);
  int64_t lower(std::vector<Counts>& owners, int64_t goal, const Owners::Objective& objective);

  const Problem& problem_;
  int shards_;
  int64_t bound_;
  Owners owners_;
  std::vector<int64_t> kind_load_;
  std::vector<int64_t> kind_bytes_;
  std::map<Counts, Schedule> hosts_;
  std::map<std::pair<Counts, int64_t>, Schedule> schedules_;
  Assignment scratch_;
  Budget budget_{0};
};

}  // namespace canzona
