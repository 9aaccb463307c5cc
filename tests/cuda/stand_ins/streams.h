#pragma once

// Streams hold their work until the host asks whether it is done. Then they run it in a random order that
// honours only events, and stop as soon as the answer is yes.

#include <cuda_runtime_api.h>

#include <deque>
#include <functional>

#include "tests/cuda/stand_ins/call.h"
#include "tests/cuda/stand_ins/races.h"

namespace canzona::stand_in {

/// Called until it returns true, with device memory accessible.
using Work = std::function<bool(Footprint&)>;

struct Operation {
  Footprint footprint;
  Work work;
};

}  // namespace canzona::stand_in

struct CUstream_st {
  static constexpr const char* kKind = "stream";
  int id = 0;
  bool urgent = false;  // has a raised priority
  std::deque<canzona::stand_in::Operation> queue;
  canzona::stand_in::Clock clock;  // of the last operation added
  std::int64_t finished = 0;
  std::int64_t last_transfer = 0;  // its number
  bool awaits_nccl = false;        // NCCL's thread has yet to add a call that has returned ncclInProgress
};

namespace canzona::stand_in {

using Stream = CUstream_st;

Stream* make_stream(bool urgent);
/// Null is the default stream.
Stream& stream_of(cudaStream_t handle);

/// What an operation takes from the thread that asks for it, though another thread may add it to the stream.
struct Origin {
  const char* name;
  std::string range;  // the innermost that is open, or ""
  Clock seen_to_finish;
};
Origin origin_here(const char* name);

bool is_full(const Stream& stream);
void enqueue(Stream& stream, const Origin& origin, Work work);
/// As a call from the host does it: blocks while the stream is full.
void submit(Call& call, Stream& stream, const char* name, const std::function<void(Footprint&)>& body);
void submit_wait(Call& call, Stream& stream, const Clock& clock);

bool has_passed(const Clock& clock);
/// Runs work until `done`, or until nothing can run. Returns `done()`.
bool run_until(const std::function<bool()>& done);
/// The same for a clock. Work that this thread adds after a yes comes after all that the clock covers.
bool poll(const Clock& clock);
void synchronise(Call& call, const Clock& clock);
Clock all_work();

/// This thread's open NVTX ranges, outermost first.
std::vector<std::string>& ranges();
/// Whether the switch is set, and the innermost range starts with its value.
bool range_matches(const std::string& switch_name);

}  // namespace canzona::stand_in
