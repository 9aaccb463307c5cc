#pragma once

#include <chrono>
#include <deque>
#include <functional>
#include <future>
#include <mutex>
#include <optional>
#include <string>
#include <thread>

#include "runtime/device/communicator.h"
#include "schemas/support/log.h"
#include "schemas/support/numbers.h"

namespace canzona {

/// A collective that is set up once and run in every step.
struct Transfer {
  Collective call{};
  std::vector<int64_t> counts;
  std::vector<int64_t> received_counts;
  std::string label;
  void* rehearsal = nullptr;  // memory to use in place of the data at start-up, if that must not change
  bool needed = false;        // not in a group of one
  bool under_way = false;
};

/// The sums of doubles over a host group. It is an all-gather, which any trainer's collectives have, and so
/// all members add in the same order.
struct GroupSum {
  Transfer* gather = nullptr;
  SumSlices add{};
};

/// What the parts of an engine share: the device, its memory, the collectives, and the way to the user.
class Session {
 public:
  Session(Backend backend, const Groups& groups, Log session_log, double timeout_seconds);
  Session(const Session&) = delete;
  ~Session();

  Device& device() const { return *backend_.device; }
  const Groups& groups() const { return groups_; }
  std::string describe() const;
  const Log log;

  enum class Use { kState, kScratch, kBuffer };
  /// Zeroed memory that lasts as long as the session.
  template <class T>
  T* allocate(int64_t count, Use use) {
    void* memory = allocate_bytes(count * int64_t{sizeof(T)}, use);
    device().zero(memory, count * int64_t{sizeof(T)});
    return static_cast<T*>(memory);
  }
  /// The same with unknown contents.
  void* allocate_bytes(int64_t bytes, Use use);
  template <class T>
  Tiles<T> upload(const std::vector<T>& values) {
    const int64_t bytes = std::ssize(values) * int64_t{sizeof(T)};
    void* memory = allocate_bytes(bytes, Use::kScratch);
    device().upload(memory, values.data(), bytes);
    return {static_cast<const T*>(memory), std::ssize(values)};
  }
  int64_t bytes(Use use) const { return bytes_[static_cast<int>(use)]; }

  /// The result lasts as long as the session.
  Transfer& prepare(canzona_collective_kind kind, canzona_group group, canzona_dtype dtype, void* data,
                    std::vector<int64_t> counts, std::string label, void* received = nullptr,
                    std::vector<int64_t> received_counts = {});
  /// `memory` has `count` doubles for each member. This rank's are at the result's add.mine.
  GroupSum prepare_sum(double* memory, int64_t count, std::string label);
  void start(Transfer& transfer);
  /// Does nothing unless it is under way.
  void await(Transfer& transfer);
  void connect_groups();
  /// Collective. Runs each transfer once if the communicator needs that, so that no step connects or
  /// allocates.
  void rehearse();
  bool has_failed() const { return busy_with_ != nullptr; }
  /// The label of the collective in which a call failed, or else of the oldest under way, or "".
  std::string_view waiting_for() const;

  /// The sums over all ranks. Blocks.
  std::vector<double> add_up(std::vector<double> values, const std::string& label);
  /// Runs `body` on every rank, and if it fails on any, raises the lowest such rank's error on all.
  void together(const std::string& label, const std::function<void()>& body);
  /// Inside such a body: work on files alone, which may take longer than a wait for another rank. It runs on
  /// a thread, while this one tells the others that it is alive. It may outlive the call, so it must own what
  /// it uses.
  template <class Work>
  auto patiently(Work work) {
    std::packaged_task<decltype(work())()> task(std::move(work));
    auto result = task.get_future();
    std::thread(std::move(task)).detach();
    beat_until([&](Moment moment) { return result.wait_until(moment) == std::future_status::ready; });
    return result.get();
  }
  /// A body that is all such work.
  void together_patiently(const std::string& label, std::function<void()> work) {
    together(label, [&] { patiently(std::move(work)); });
  }

  void warn(std::string message);
  std::optional<std::string> take_warning();

 private:
  using Moment = std::chrono::steady_clock::time_point;

  void wind_down();
  /// For each rank, the length of its error, and last the number of ranks that are still at work.
  std::vector<double> beat(bool busy, size_t error_length = 0);
  void beat_until(const std::function<bool(Moment)>& is_done_by);

  Backend backend_;
  const Groups& groups_;
  double timeout_seconds_;
  std::vector<Allocation> allocations_;
  std::array<int64_t, 3> bytes_{};
  std::deque<Transfer> transfers_;
  Transfer& small_;  // for add_up
  Allocation small_memory_;
  const Transfer* busy_with_ = nullptr;  // during a call of the communicator, and after one has failed
  std::string joint_label_;              // of the body that the ranks are in together
  Moment last_beat_;
  std::mutex warning_mutex_;  // tasks warn from their own threads
  std::deque<std::string> warnings_;
};

}  // namespace canzona
