#include "runtime/dry/replay.h"

namespace canzona::dry {
namespace {

/// Runs one part on all members in step. Adds one member's events, from time 0, and returns its make-up.
MakeUp run_part(std::span<const Recording> group, Recording::Part part, int watched, bool one_queue,
                std::vector<Event>& events) {
  const int members = static_cast<int>(group.size());
  Queues queues(members, one_queue);
  std::vector<size_t> next(members);
  std::vector<double> ends;  // of the transfers
  // Returns the member's next transfer, once all before it has been issued.
  const auto advance = [&](int member) -> const Request* {
    for (const std::vector<Request>& requests = group[member].parts[part]; next[member] < requests.size();) {
      const Request& request = requests[next[member]++];
      if (request.kind == Request::kTransfer) return &request;
      const double begin = queues.now(member);
      if (request.kind == Request::kWork) queues.work(member, request.work);
      if (request.kind == Request::kAwait) queues.wait_until(member, ends[request.transfer]);
      if (member == watched && queues.now(member) > begin)
        events.push_back({&request, begin, queues.now(member)});
    }
    return nullptr;
  };
  for (;;) {
    double seconds = -1;
    const Request* own = nullptr;
    for (int member = 0; member < members; ++member) {
      const Request* transfer = advance(member);
      if (transfer != nullptr) seconds = std::max(seconds, transfer->seconds);
      if (member == watched) own = transfer;
    }
    if (seconds < 0) return queues.of(watched);
    ends.push_back(queues.transfer(seconds));
    if (own != nullptr) events.push_back({own, ends.back() - seconds, ends.back()});
  }
}

}  // namespace

Timeline replay(std::span<const Recording> group, int member, bool one_queue) {
  Timeline timeline;
  for (const Recording::Part part : {Recording::kReductions, Recording::kUpdate, Recording::kGathers}) {
    // Buckets travel between replicas, which all have the same ones.
    const bool alone = part != Recording::kUpdate;
    std::vector<Event> events;
    const MakeUp made =
        run_part(alone ? group.subspan(member, 1) : group, part, alone ? 0 : member, one_queue, events);
    (alone ? timeline.around : timeline.update).add(made);
    if (part == Recording::kGathers) timeline.forward = made;
    const double start =
        part == Recording::kReductions ? -made.seconds() : (alone ? timeline.update.seconds() : 0);
    for (const auto& [request, begin, end] : events) {
      timeline.events.push_back({request, start + begin, start + end});
      if (request->kind != Request::kTransfer) continue;
      ++timeline.collective_launches;
      if (alone) timeline.bucket_seconds += request->seconds;
    }
  }
  return timeline;
}

}  // namespace canzona::dry
