#include "runtime/mpi/transfers.h"

#include <algorithm>
#include <numeric>
#include <thread>

#include "schemas/support/error.h"
#include "schemas/support/numbers.h"

namespace canzona {
namespace {

using Clock = std::chrono::steady_clock;
constexpr int64_t kMessageBytes = 2 << 20;

void check_mpi(int code, const char* call) {
  if (code == MPI_SUCCESS) return;
  std::array<char, MPI_MAX_ERROR_STRING> text{};
  int length = 0;
  MPI_Error_string(code, text.data(), &length);
  fail(Fault::kCommunication, "{}: {}", call, text.data());
}

template <class Sum, class T>
void add_into(Sum* sums, const T* values, int64_t count) {
#pragma omp simd
  for (int64_t i = 0; i < count; ++i) {
    if constexpr (std::is_same_v<T, Bf16>) {
      sums[i] += widen(values[i]);
    } else {
      sums[i] += values[i];
    }
  }
}

}  // namespace

void MpiTransfers::post(bool send, char* data, int64_t bytes, int peer, std::vector<Pending>& pending) {
  for (int64_t at = 0; at < bytes; at += kMessageBytes) {
    const int size = static_cast<int>(std::min(kMessageBytes, bytes - at));
    MPI_Request& request = pending.emplace_back(Pending{MPI_REQUEST_NULL, peer}).request;
    check_mpi(
        send ? MPI_Isend(data + at, size, MPI_BYTE, group_->ranks[peer], group_->tag, group_->comm, &request)
             : MPI_Irecv(data + at, size, MPI_BYTE, group_->ranks[peer], group_->tag, group_->comm, &request),
        send ? "MPI_Isend" : "MPI_Irecv");
  }
}

/// The deadline counts from the last message that arrived, so a long transfer is not a late one.
void MpiTransfers::complete(std::vector<Pending>& pending) {
  for (Pending& message : pending) {
    for (const Clock::time_point since = Clock::now();;) {
      int done = 0;
      check_mpi(MPI_Test(&message.request, &done, MPI_STATUS_IGNORE), "MPI_Test");
      if (done != 0) break;
      const auto waited = Clock::now() - since;
      if (stop_) fail(Fault::kCommunication, "it was cancelled");
      if (waited > timeout_)
        fail(Fault::kCommunication, "rank {} did not answer within {} s", group_->ranks[message.peer],
             timeout_.count());
      if (waited < std::chrono::microseconds(urgent_ ? 2000 : 50)) {
        std::this_thread::yield();
      } else {
        std::this_thread::sleep_for(
            std::chrono::microseconds(waited < std::chrono::milliseconds(20) ? 100 : 1000));
      }
    }
  }
  pending.clear();
}

void MpiTransfers::reduce_scatter(char* data, const std::vector<int64_t>& counts, canzona_dtype dtype) {
  const int64_t width = bytes_of(dtype);
  const int me = group_->me;
  char* mine = nullptr;
  for (int peer = 0; peer < count_of(counts); data += counts[peer++] * width) {
    if (peer == me) mine = data;
    if (peer != me) post(true, data, counts[peer] * width, peer, pending_);
  }
  inbox_.resize(kMessageBytes / sizeof(double));
  for (int64_t at = 0; at < counts[me]; at += kMessageBytes / width) {
    const int64_t count = std::min(kMessageBytes / width, counts[me] - at);
    void* sums = mine + at * width;
    if (dtype == CANZONA_BF16) {
      wide_.assign(count, 0);
      add_into(wide_.data(), static_cast<const Bf16*>(sums), count);
    }
    for (int peer = 0; peer < count_of(counts); ++peer) {
      if (peer == me) continue;
      void* inbox = inbox_.data();
      post(false, static_cast<char*>(inbox), count * width, peer, incoming_);
      complete(incoming_);
      if (dtype == CANZONA_BF16) add_into(wide_.data(), static_cast<const Bf16*>(inbox), count);
      if (dtype == CANZONA_FP32) add_into(static_cast<float*>(sums), static_cast<const float*>(inbox), count);
      if (dtype == CANZONA_FP64) add_into(static_cast<double*>(sums), inbox_.data(), count);
    }
    for (int64_t i = 0; i < count && dtype == CANZONA_BF16; ++i) store(static_cast<Bf16*>(sums)[i], wide_[i]);
  }
  complete(pending_);
}

void MpiTransfers::all_gather(char* data, const std::vector<int64_t>& counts, int64_t width) {
  char* mine = data + std::accumulate(counts.begin(), counts.begin() + group_->me, int64_t{0}) * width;
  for (int peer = 0; peer < count_of(counts); data += counts[peer++] * width) {
    if (peer == group_->me) continue;
    post(false, data, counts[peer] * width, peer, pending_);
    post(true, mine, counts[group_->me] * width, peer, pending_);
  }
  complete(pending_);
}

void MpiTransfers::all_to_all(const MpiJob& job) {
  const int64_t width = bytes_of(job.call.dtype);
  int64_t sent = 0;
  int64_t received = 0;
  for (int peer = 0; peer < count_of(job.counts); ++peer) {
    post(false, static_cast<char*>(job.call.received) + received * width, job.received_counts[peer] * width,
         peer, pending_);
    post(true, static_cast<char*>(job.call.data) + sent * width, job.counts[peer] * width, peer, pending_);
    received += job.received_counts[peer];
    sent += job.counts[peer];
  }
  complete(pending_);
}

void MpiTransfers::run(const MpiJob& job, const MpiGroup& group) {
  group_ = &group;
  const Collective& call = job.call;
  auto* data = static_cast<char*>(call.data);
  // An all-reduce is a sum on the first member and a broadcast, so all get the same bits. Its other counts
  // are zero.
  if (call.kind == CANZONA_REDUCE_SCATTER || call.kind == CANZONA_ALL_REDUCE)
    reduce_scatter(data, job.counts, call.dtype);
  if (call.kind == CANZONA_ALL_GATHER || call.kind == CANZONA_ALL_REDUCE)
    all_gather(data, job.counts, bytes_of(call.dtype));
  if (call.kind == CANZONA_ALL_TO_ALL) all_to_all(job);
}

}  // namespace canzona
