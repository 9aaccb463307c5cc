#include "tests/cuda/stand_ins/streams.h"

#include <algorithm>

#include "tests/cuda/stand_ins/handles.h"
#include "tests/cuda/stand_ins/memory.h"

namespace canzona::stand_in {
namespace {

Stream default_stream;
std::vector<Stream*> streams{&default_stream};  // by id
thread_local Clock seen_to_finish;

bool run_head(Stream* stream) {
  if (stream->queue.empty()) return false;
  Operation& head = stream->queue.front();
  set_accessible(true);
  if (!head.work(head.footprint)) return false;
  head.footprint.commit();
  stream->queue.pop_front();
  ++stream->finished;
  return true;
}

void wait_for_room(Call& call, const Stream& stream, const char* name) {
  require(!stream.awaits_nccl, "{} was added to a stream while an NCCL call on it is in progress", name);
  while (!run_until([&] { return !is_full(stream); })) call.pause();
}

}  // namespace

Stream* make_stream(bool urgent) {
  auto* stream = make_handle<Stream>();
  stream->id = static_cast<int>(streams.size());
  stream->urgent = urgent;
  return streams.emplace_back(stream);
}

Stream& stream_of(cudaStream_t handle) {
  use_context();
  return handle != nullptr ? checked(handle) : default_stream;
}

bool is_full(const Stream& stream) {
  constexpr double kDepth = 1024;
  static const double urgent_depth = switch_number("queue", kDepth);
  return static_cast<double>(stream.queue.size()) >= (stream.urgent ? urgent_depth : kDepth);
}

Origin origin_here(const char* name) {
  return {name, ranges().empty() ? "" : ranges().back(), seen_to_finish};
}

void enqueue(Stream& stream, const Origin& origin, Work work) {
  const std::string name = origin.name;
  merge(stream.clock, origin.seen_to_finish);
  ++stream.clock[stream.id];
  const auto beside = [&](const Stream* other) { return other->last_transfer > stream.clock[other->id]; };
  if (std::ranges::any_of(streams, beside)) count("overlapped " + name);
  const std::string full_name = origin.range.empty() ? name : fmt::format("{} ({})", name, origin.range);
  stream.queue.push_back({Footprint({full_name, stream.id, stream.clock}), std::move(work)});
}

void submit(Call& call, Stream& stream, const char* name, const std::function<void(Footprint&)>& body) {
  wait_for_room(call, stream, name);
  enqueue(stream, origin_here(name), [body](Footprint& footprint) {
    body(footprint);
    return true;
  });
}

void submit_wait(Call& call, Stream& stream, const Clock& clock) {
  wait_for_room(call, stream, "cudaStreamWaitEvent");
  merge(stream.clock, clock);
  enqueue(stream, origin_here("cudaStreamWaitEvent"),
          [clock](Footprint& /*none*/) { return has_passed(clock); });
}

bool has_passed(const Clock& clock) {
  return std::ranges::all_of(
      clock, [](const auto& entry) { return streams[entry.first]->finished >= entry.second; });
}

bool run_until(const std::function<bool()>& done) {
  if (done()) return true;
  std::vector<Stream*> order = streams;
  // The order of preference holds for a while, so that one stream can get far ahead.
  for (int left = 0; !done(); --left) {
    if (left == 0) {
      std::ranges::shuffle(order, generator());
      left = 1 << random_below(8);
    }
    if (!std::ranges::any_of(order, run_head)) break;
  }
  set_accessible(false);
  return done();
}

bool poll(const Clock& clock) {
  if (!run_until([&] { return has_passed(clock); })) return false;
  merge(seen_to_finish, clock);
  return true;
}

void synchronise(Call& call, const Clock& clock) {
  while (!poll(clock)) call.pause();
}

Clock all_work() {
  Clock clock;
  for (const Stream* stream : streams) merge(clock, stream->clock);
  return clock;
}

std::vector<std::string>& ranges() {
  thread_local std::vector<std::string> open;
  return open;
}

bool range_matches(const std::string& switch_name) {
  const std::string prefix = switch_text(switch_name);
  return !prefix.empty() && !ranges().empty() && ranges().back().starts_with(prefix);
}

}  // namespace canzona::stand_in
