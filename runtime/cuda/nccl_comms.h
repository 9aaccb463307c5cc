#pragma once

#include <nccl.h>

#include <deque>

#include "runtime/cuda/cuda_backend.h"
#include "runtime/cuda/handles.h"

namespace canzona {

/// Owns this rank's NCCL communicators, one for each group. They are non-blocking, which is what makes it
/// safe to abort them. One thread connects and launches; any thread may check and abort at the same time.
class NcclComms {
 public:
  /// Connects CANZONA_WORLD. The context and the groups must outlive this.
  NcclComms(CudaContext& context, const CudaOptions& options, const Groups& groups);
  NcclComms(const NcclComms&) = delete;
  /// Nothing may be under way, unless it has been aborted.
  ~NcclComms();

  void connect_groups();
  /// Returns when the collective is on the stream.
  void launch(const Convoy& convoy, cudaStream_t stream);
  void register_memory(canzona_group group, void* memory, int64_t bytes, bool symmetric);
  /// Nothing may be under way.
  void deregister_all();
  /// Raises the group's asynchronous error, if it has one, as a failure of `what`.
  void check(canzona_group group, const char* what);
  /// Ends everything under way. From then on, every call raises the first failure.
  void abort(const std::string& failure);

 private:
  void create(const void* id_bytes);
  void adopt(ncclComm_t trainers);
  void split(ncclComm_t parent, canzona_group group);
  void close();
  ncclResult_t within_deadline(const char* what, std::function<ncclResult_t()> call) const;
  std::unique_lock<std::mutex> lock_if_alive();
  ncclResult_t state_of(const ncclComm_t& comm, const char* what);
  void settle(const ncclComm_t& comm, const char* what);

  struct Registration {
    canzona_group group;
    void* handle = nullptr;
    ncclWindow_t window = nullptr;  // written by NCCL's thread
  };

  CudaContext& context_;
  std::deque<Registration> registrations_;
  const Groups& groups_;

  // NCCL forbids an abort during another call. This is held for single calls, and never across a wait.
  std::mutex mutex_;
  std::array<ncclComm_t, CANZONA_GROUP_COUNT> comms_{};
  canzona_group latest_ = CANZONA_WORLD;  // the only one whose last call can still be in progress
  std::unique_ptr<ncclComm_t> child_ = std::make_unique<ncclComm_t>();  // written by NCCL's thread in a split
};

std::string format_nccl_version();
void make_nccl_id(void* id);

}  // namespace canzona
