#pragma once

#include <canzona/canzona.h>

#include <algorithm>
#include <array>
#include <memory>
#include <span>
#include <vector>

#include "runtime/device/device.h"

namespace canzona {

using Collective = canzona_collective;

inline int64_t bytes_of(canzona_dtype dtype) {
  return dtype == CANZONA_BF16 ? 2 : (dtype == CANZONA_FP32 ? 4 : 8);
}

/// The type in which a collective moves such elements. fp16, which none has, is only ever copied, as bf16.
inline canzona_dtype transport_dtype(Scalar type) {
  return type == Scalar::kFp32 ? CANZONA_FP32 : CANZONA_BF16;
}

inline bool is_even(const Collective& c, int members) {
  return std::all_of(c.counts, c.counts + members, [&](int64_t n) { return n == c.counts[0]; });
}

/// The launches that a collective takes on a GPU, those of empty slices included. An uneven all-gather has
/// one for each member: from 2.29.2, NCCL fuses a group's broadcasts from several roots into a kernel that
/// serves one root at a time.
inline int count_launches(const Collective& collective, int members) {
  return collective.kind == CANZONA_ALL_GATHER && !is_even(collective, members) ? members : 1;
}

/// The global ranks of each of this rank's groups.
struct Groups {
  int rank = 0;
  std::array<std::vector<int>, CANZONA_GROUP_COUNT> members;
  std::array<bool, CANZONA_GROUP_COUNT> used{};  // whether the group has several members on any rank
  std::array<int, CANZONA_GROUP_COUNT> index{};  // of this rank among the members

  int size(canzona_group group) const { return static_cast<int>(members[group].size()); }
};

/// One collective, or several all-to-alls of one group that should run at once. The first names them.
struct Convoy {
  std::span<const Collective* const> calls;
  int64_t busiest_bytes = 0;  // that any member sends or receives, if this one's counts do not show it

  const Collective& first() const { return *calls[0]; }
};

/// Asynchronous collectives. A Collective stays at its address, and is not started again, until it has been
/// awaited. Collectives under way together share no memory that either writes, unless it keeps_order().
class Communicator {
 public:
  virtual ~Communicator() = default;
  /// Only CANZONA_WORLD may be used before this. It is called once the ranks know that they have the same
  /// plan.
  virtual void connect_groups() {}
  /// Whether it makes connections, and allocates for them, when it first runs a collective.
  virtual bool connects_at_first_use() const { return false; }
  /// False in a dry run, where no data arrives.
  virtual bool has_peers() const { return true; }
  virtual std::string describe() const { return "the trainer's collectives"; }
  /// What the user should know about its environment, or "".
  virtual std::string caution() const { return ""; }
  /// Whether each collective also begins after the one before, so that it may use what that one wrote.
  virtual bool keeps_order() const { return false; }
  /// Collective. Lets the group's collectives use this memory directly, where the library offers that.
  virtual void register_memory(canzona_group /*group*/, void* /*memory*/, int64_t /*bytes*/,
                               bool /*symmetric*/) {}
  /// With nothing under way: drops the registrations, and all that it keeps for the collectives so far.
  virtual void forget() {}
  /// Begins after all the work given to the device so far.
  virtual void start(const Convoy& convoy) = 0;
  /// Work given to the device from now on begins after it.
  virtual void await(const Convoy& convoy) = 0;
  /// Gives up on what is under way. Returns whether that has stopped, so that its memory may be freed.
  virtual bool cancel() { return false; }
};

struct Backend {
  std::unique_ptr<Device> device;
  std::unique_ptr<Communicator> communicator;  // null if none was asked for
};

}  // namespace canzona
