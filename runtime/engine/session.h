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
#include "runtime/engine/memory.h"
#include "schemas/support/log.h"
#include "schemas/support/numbers.h"

namespace canzona {

/// A collective that is set up once and run in every step.
struct Transfer {
  Collective call{};
  std::vector<int64_t> counts;
  std::vector<int64_t> received_counts;
  std::string label;
  bool needed = false;  // not in a group of one, or as a part of another
  bool under_way = false;
  bool of_parameters = false;            // it may outlast a step
  int64_t rehearsal_shift = 0;           // bytes from its data to memory that start-up may change
  int64_t number = 0;                    // of its last start, among all
  std::vector<Transfer*> parts;          // itself, and those that it takes along
  std::vector<const Collective*> calls;  // theirs
  int64_t busiest_bytes = 0;             // as in a Convoy

  void take_along(Transfer& other) {
    parts.push_back(&other);
    calls.push_back(&other.call);
    other.needed = false;
  }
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
  Session(Backend backend, Groups groups, Log session_log, double timeout_seconds);
  Session(const Session&) = delete;
  ~Session();

  Device& device() const { return *backend_.device; }
  const Groups& groups() const { return groups_; }
  std::string describe() const;
  const Log log;

  using Use = Memory::Use;
  Memory& memory() { return memory_; }
  /// An address that is kept at this place on the host may be in the loan.
  template <class T>
  void follow(T*& address) {
    if (memory_.loan) memory_.loan->follow(static_cast<void*>(&address));
  }
  /// Once all is allocated, prepared and followed. Returns the loan's bytes.
  int64_t close_loan();
  void take_loan(void* memory) { memory_.loan->move_to(device(), loan_cells_, memory); }

  /// Memory that starts as zeros, unless it is kWork. It lasts until the session is dismantled.
  template <class T>
  T* allocate(int64_t count, Use use) {
    const auto [memory, is_fresh] = memory_.allocate(count * int64_t{sizeof(T)}, use);
    if (is_fresh) device().zero(memory, count * int64_t{sizeof(T)});
    return static_cast<T*>(memory);
  }
  /// The same with unknown contents.
  void* allocate_bytes(int64_t bytes, Use use) { return memory_.allocate(bytes, use).address; }
  template <class T>
  Tiles<T> upload(const std::vector<T>& values) {
    const int64_t bytes = std::ssize(values) * int64_t{sizeof(T)};
    void* memory = allocate_bytes(bytes, Use::kScratch);
    device().upload(memory, static_cast<const void*>(values.data()), bytes);
    if constexpr (requires { values[0].addresses(); }) {
      const auto* const first = reinterpret_cast<const char*>(values.data());
      for (size_t i = 0; memory_.loan && i < values.size(); ++i) {
        for (const void* const cell : values[i].addresses())
          memory_.loan->follow_on_device(
              static_cast<char*>(memory) + (static_cast<const char*>(cell) - first), cell);
      }
    }
    return {static_cast<const T*>(memory), std::ssize(values)};
  }
  /// Copies from the host without waiting for the device. `bytes` is a multiple of 8. Parts that are the same
  /// in `before`, if that is given, are left out.
  void write_words(void* to, const void* from, size_t bytes, const void* before = nullptr) const;
  int64_t state_bytes() const { return memory_.bytes(Use::kState); }
  int64_t scratch_bytes() const { return memory_.bytes(Use::kScratch) + device().workspace_bytes(); }
  /// With nothing under way: drops all transfers, and the memory starts over.
  void dismantle();

  /// The result lasts until the session is dismantled.
  Transfer& prepare(canzona_collective_kind kind, canzona_group group, canzona_dtype dtype, void* data,
                    std::vector<int64_t> counts, std::string label, void* received = nullptr,
                    std::vector<int64_t> received_counts = {});
  /// `memory` has `count` doubles for each member. This rank's are at the result's add.mine.
  GroupSum prepare_sum(double* memory, int64_t count, std::string label);
  void start(Transfer& transfer);
  /// Does nothing unless it is under way.
  void await(Transfer& transfer);
  void connect_groups();
  bool keeps_order() const { return backend_.communicator && backend_.communicator->keeps_order(); }
  void register_memory(canzona_group group, void* memory, int64_t bytes, bool symmetric) const;
  /// Collective. Runs each transfer once if the communicator needs that, so that no step connects or
  /// allocates. With a loan there is no memory for it yet, and the first step connects.
  void rehearse();
  /// The peers may never come, so the end of the session does not wait for them.
  void give_up() { given_up_ = true; }
  bool has_given_up() const { return given_up_; }
  bool has_peers() const { return !backend_.communicator || backend_.communicator->has_peers(); }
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
  const Groups groups_;
  double timeout_seconds_;
  Memory memory_;
  Tiles<char**> loan_cells_;
  bool given_up_ = false;
  std::deque<Transfer> transfers_;
  int64_t started_ = 0;
  int64_t awaited_ = 0;  // the highest number so far. On a GPU, all before it have ended too
  Transfer& small_;      // for add_up
  Allocation small_memory_;
  const Transfer* busy_with_ = nullptr;  // during a call of the communicator, and after one has failed
  std::string joint_label_;              // of the body that the ranks are in together
  Moment last_beat_;
  std::mutex warning_mutex_;  // tasks warn from their own threads
  std::deque<std::string> warnings_;
};

}  // namespace canzona
