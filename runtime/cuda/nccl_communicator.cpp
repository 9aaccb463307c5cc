#include "runtime/cuda/nccl_communicator.h"

#include <fmt/ranges.h>

#include <condition_variable>
#include <cstdlib>
#include <optional>
#include <unordered_map>
#include <utility>

#include "runtime/cuda/nccl_comms.h"

namespace canzona {
namespace {

constexpr auto kWatchInterval = std::chrono::milliseconds(20);

/// The highest priority, so that a transfer gets its few multiprocessors in the middle of a long product.
Owned<cudaStream_t, cudaStreamDestroy> make_urgent_stream() {
  int lowest = 0;
  int highest = 0;
  check_cuda(cudaDeviceGetStreamPriorityRange(&lowest, &highest), "cudaDeviceGetStreamPriorityRange");
  cudaStream_t stream = nullptr;
  check_cuda(cudaStreamCreateWithPriority(&stream, cudaStreamNonBlocking, highest),
             "cudaStreamCreateWithPriority");
  return Owned<cudaStream_t, cudaStreamDestroy>(stream);
}

/// CUDA's errors name only the call.
template <class Body>
void naming(const char* label, const Body& body) {
  try {
    body();
  } catch (const Error& error) {
    if (error.fault() != Fault::kDevice) throw;
    fail(Fault::kDevice, "{}: {}", label, error.what());
  }
}

class NcclCommunicator final : public Communicator {
 public:
  /// The context's GPU must be current.
  NcclCommunicator(std::shared_ptr<CudaContext> context, const CudaOptions& options, Groups groups)
      : context_(std::move(context)),
        groups_(std::move(groups)),
        stream_(make_urgent_stream()),
        inputs_ready_(make_event()),
        comms_(*context_, options, groups_) {
    for (Watched& watched : watched_) watched.done = make_event();
    watchdog_ = std::thread([this] { watch(); });
  }

  ~NcclCommunicator() override {
    {
      // The watchdog ends this wait, by finishing or aborting what is under way.
      std::unique_lock lock(mutex_);
      changed_.wait(lock, [&] { return oldest_ == next_; });
      stopping_ = true;
    }
    changed_.notify_all();
    watchdog_.join();
    closing_.emplace(context_->device, std::nothrow);
  }

  void connect_groups() override {
    or_abort("connecting the groups", [&] { comms_.connect_groups(); });
  }

  bool connects_at_first_use() const override { return true; }
  std::string describe() const override { return "NCCL " + format_nccl_version(); }

  std::string caution() const override {
    const char* const order = std::getenv("NCCL_LAUNCH_ORDER_IMPLICIT");
    if (order != nullptr && std::string_view(order) == "1") return "";
    return "NCCL_LAUNCH_ORDER_IMPLICIT is not 1, so the trainer's own NCCL calls can deadlock with the "
           "optimizer's; set it before the job starts";
  }

  bool keeps_order() const override { return true; }  // all have one stream
  void register_memory(canzona_group group, void* memory, int64_t bytes, bool symmetric) override {
    or_abort("registering the buffers", [&] { comms_.register_memory(group, memory, bytes, symmetric); });
  }
  void forget() override {
    or_abort("releasing the buffers", [&] {
      comms_.deregister_all();
      done_.clear();
    });
  }

  void start(const Convoy& convoy) override {
    const Collective& collective = convoy.first();
    const NvtxRange range(collective.label);
    or_abort(collective.label, [&] {
      check_cuda(cudaEventRecord(inputs_ready_.get(), context_->compute), "cudaEventRecord");
      check_cuda(cudaStreamWaitEvent(stream_.get(), inputs_ready_.get(), 0), "cudaStreamWaitEvent");
      comms_.launch(convoy, stream_.get());
      watch_over(collective);
      Event& done = done_[&collective];
      if (!done) done = make_event();
      check_cuda(cudaEventRecord(done.get(), stream_.get()), "cudaEventRecord");
    });
  }

  void await(const Convoy& convoy) override {
    const Collective& collective = convoy.first();
    const NvtxRange range(collective.label);
    or_abort(collective.label, [&] {
      check_cuda(cudaStreamWaitEvent(context_->compute, done_.at(&collective).get(), 0),
                 "cudaStreamWaitEvent");
    });
  }

  bool cancel() override {
    const OnDevice scope(context_->device, std::nothrow);
    comms_.abort("communication was cancelled");
    return true;
  }

 private:
  /// A collective that has been launched and not yet seen to finish.
  struct Watched {
    Event done;
    canzona_group group = CANZONA_WORLD;
    std::array<char, 64> label{};
  };

  /// Runs `body` on our GPU. After a failure this rank is out of step with the others, so all must end.
  template <class Body>
  void or_abort(const char* label, const Body& body) {
    try {
      context_->raise_if_failed();
      naming(label, [&] {
        const OnDevice scope(context_->device);
        body();
      });
    } catch (const std::exception& error) {
      const OnDevice scope(context_->device, std::nothrow);
      comms_.abort(error.what());
      throw;
    }
  }

  void watch_over(const Collective& collective) {
    std::unique_lock lock(mutex_);
    if (next_ - oldest_ == watched_.size()) --next_;  // when full, the newest entry covers this one too
    Watched& watched = watched_[next_ % watched_.size()];
    lock.unlock();
    check_cuda(cudaEventRecord(watched.done.get(), stream_.get()), "cudaEventRecord");
    watched.group = collective.group;
    *fmt::format_to_n(watched.label.data(), watched.label.size() - 1, "{}", collective.label).out = '\0';
    lock.lock();
    if (oldest_ == next_) at_head_ = {};
    ++next_;
  }

  /// NCCL has no timeout, and the host may be blocked in the trainer's own code, so a thread keeps the
  /// deadline.
  void watch() {
    std::unique_lock lock(mutex_);
    bool aborted = false;
    for (bool prepared = false; !changed_.wait_for(lock, kWatchInterval, [&] { return stopping_; });) {
      try {
        // A collective that began before a failure may be listed after it. This thread may be unfit to ask.
        context_->raise_if_failed();
        if (!std::exchange(prepared, true)) prepare_thread();
        while (oldest_ != next_ && has_finished(watched_[oldest_ % watched_.size()])) {
          ++oldest_;
          at_head_ = {};
        }
      } catch (const std::exception& error) {
        if (!std::exchange(aborted, true)) comms_.abort(error.what());
        oldest_ = next_;
      }
      changed_.notify_all();
    }
  }

  void prepare_thread() const {
    check_cuda(cudaSetDevice(context_->device), "cudaSetDevice");
    // By default, asking about an event would spoil a graph that the trainer is capturing on another thread.
    cudaStreamCaptureMode mode = cudaStreamCaptureModeRelaxed;
    check_cuda(cudaThreadExchangeStreamCaptureMode(&mode), "cudaThreadExchangeStreamCaptureMode");
  }

  bool has_finished(const Watched& head) {
    bool done = false;
    naming(head.label.data(), [&] { done = is_done(cudaEventQuery(head.done.get()), "cudaEventQuery"); });
    comms_.check(head.group, head.label.data());  // second, because an error can be what ended the kernel
    if (done || at_head_.seconds() <= context_->timeout_seconds) return done;
    const std::vector<int>& members = groups_.members[head.group];
    fail(Fault::kCommunication,
         "{} did not finish within {} s: one of ranks {}{} has stopped, or has not reached it",
         head.label.data(), context_->timeout_seconds,
         fmt::join(members.begin(), members.begin() + std::min<size_t>(members.size(), 16), ", "),
         members.size() > 16 ? ", ..." : "");
  }

  std::shared_ptr<CudaContext> context_;
  std::optional<OnDevice> closing_;  // keeps our GPU current while the members below are destroyed
  Groups groups_;
  Owned<cudaStream_t, cudaStreamDestroy> stream_;
  Event inputs_ready_;
  std::unordered_map<const Collective*, Event> done_;  // filled at first use
  NcclComms comms_;

  // Guards all below. Any call that adds to a stream blocks while CUDA's queue is full, as it soon is behind
  // a stuck collective. Only the watchdog can end that, so no such call is made with a lock held.
  std::mutex mutex_;
  std::condition_variable changed_;
  std::array<Watched, 256> watched_;
  size_t oldest_ = 0;
  size_t next_ = 0;
  Stopwatch at_head_;  // since the oldest became the oldest
  bool stopping_ = false;
  std::thread watchdog_;
};

}  // namespace

std::unique_ptr<Communicator> make_nccl_communicator(std::shared_ptr<CudaContext> context,
                                                     const CudaOptions& options, const Groups& groups) {
  return std::make_unique<NcclCommunicator>(std::move(context), options, groups);
}

}  // namespace canzona
