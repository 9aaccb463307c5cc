#include "tests/cuda/stand_ins/transfer.h"

#include <array>
#include <cstring>

#include "tests/cuda/stand_ins/call.h"
#include "tests/cuda/stand_ins/memory.h"
#include "tests/cuda/stand_ins/numbers.h"

namespace canzona::stand_in {
namespace {

cudaDataType type_of(const Request& r) {
  if (r.type == ncclFloat32) return CUDA_R_32F;
  if (r.type == ncclFloat64) return CUDA_R_64F;
  require(r.type == ncclBfloat16, "unknown NCCL type {}", static_cast<int>(r.type));
  return CUDA_R_16BF;
}

std::size_t slice_bytes(const Request& r) { return r.count * size_of(type_of(r)); }
bool is_collective(const Request& r) { return r.verb != Verb::kSend && r.verb != Verb::kRecv; }

struct Extent {
  const char* first;
  std::size_t bytes;
  bool overlaps(const Extent& other) const {
    return bytes > 0 && other.bytes > 0 && first < other.first + other.bytes && other.first < first + bytes;
  }
};

Extent input_of(const Request& r, const ncclComm& comm) {
  const bool none = r.verb == Verb::kRecv || (r.verb == Verb::kBroadcast && r.peer != comm.rank);
  return {static_cast<const char*>(r.from),
          none ? 0 : slice_bytes(r) * (r.verb == Verb::kReduceScatter ? comm.size() : 1)};
}

Extent output_of(const Request& r, const ncclComm& comm) {
  const bool none = r.verb == Verb::kSend || (r.verb == Verb::kReduce && r.peer != comm.rank);
  return {static_cast<const char*>(r.to),
          none ? 0 : slice_bytes(r) * (r.verb == Verb::kAllGather ? comm.size() : 1)};
}

bool is_in_place(const Request& r, const ncclComm& comm) {
  const std::ptrdiff_t own = comm.rank * slice_bytes(r);
  const std::ptrdiff_t shift = static_cast<const char*>(r.to) - static_cast<const char*>(r.from);
  return shift == (r.verb == Verb::kReduceScatter ? own : (r.verb == Verb::kAllGather ? -own : 0));
}

/// The first line of every message, on which both ends must agree.
/// Each end of a message decides by its own buffer whether to use the other's directly.
std::string signature(const Request& r, const ncclComm& comm) {
  const bool is_direct = !is_collective(r) && is_registered(comm, r.verb == Verb::kSend ? r.from : r.to);
  return fmt::format("{} of {} {}elements of type {}, root {}",
                     is_collective(r) ? name_of(r.verb) : "a message", r.count,
                     is_direct ? "registered " : "", static_cast<int>(r.type), is_collective(r) ? r.peer : 0);
}

std::vector<Channel> answers_to(const Request& r, const ncclComm& comm) {
  if (!is_collective(r))
    return {comm.channel(r.verb == Verb::kSend ? Topic::kReadyToReceive : Topic::kSent, r.peer)};
  std::vector<Channel> channels(comm.size());
  for (int member = 0; member < comm.size(); ++member)
    channels[member] = comm.channel(Topic::kCollective, member);
  return channels;
}

std::map<int, int> launches_with;  // by MPI rank

/// From 2.29.2 these become one kernel that serves each root in turn, far below the line rate.
void refuse_fused_broadcasts(const std::vector<Request>& requests) {
  std::set<int> roots;
  for (const Request& r : requests) {
    if (r.verb == Verb::kBroadcast) roots.insert(r.peer);
  }
  require(roots.size() < 2, "ncclBroadcast: a group with several roots is fused into a slow kernel");
}

}  // namespace

void forget_launches() { launches_with.clear(); }

const char* name_of(Verb verb) {
  constexpr std::array kNames{"ncclAllReduce", "ncclReduceScatter", "ncclAllGather", "ncclReduce",
                              "ncclBroadcast", "ncclSend",          "ncclRecv"};
  return kNames[static_cast<int>(verb)];
}

Transfer::Transfer(ncclComm& comm, std::vector<Request> requests)
    : comm_(comm), requests_(std::move(requests)) {
  refuse_fused_broadcasts(requests_);
  for (const Request& r : requests_) {
    const char* name = name_of(r.verb);
    require(r.peer >= 0 && r.peer < comm.size(), "{}: there is no rank {} of {}", name, r.peer, comm.size());
    // NCCL connects at first use: it allocates, and waits for the peers.
    if (comm.connected.emplace(static_cast<int>(r.verb), is_collective(r) ? 0 : r.peer).second)
      count("new connection");
    for (const Channel& channel : answers_to(r, comm)) {
      if (!place_.contains(channel.peer)) place_[channel.peer] = ++launches_with[channel.peer];
    }
    const Extent output = output_of(r, comm);
    for (const Extent& extent : {input_of(r, comm), output}) {
      if (extent.bytes > 0) check_range(extent.first, extent.bytes, name);
    }
    require(!output.overlaps(input_of(r, comm)) || is_in_place(r, comm),
            "{}: the buffers overlap, but not in place", name);
    for (const Request& other : requests_) {
      require(&other == &r ||
                  !(output.overlaps(input_of(other, comm)) || output.overlaps(output_of(other, comm))),
              "{}: calls of one group, which may run in any order, share memory", name);
    }
  }
}

bool Transfer::advance(Footprint& footprint) {
  if (comm_.aborted) return true;  // with whatever the memory holds
  if (comm_.error != ncclSuccess) return false;
  if (!begun_) {
    for (const Request& request : requests_) begin(request, footprint);
    begun_ = true;
    begun_at_ = std::chrono::steady_clock::now();
  }
  deliver();
  if (!has_all_answers(footprint.moment().name)) return false;
  for (const Request& request : requests_) end(request);
  return true;
}

void Transfer::begin(const Request& r, Footprint& footprint) const {
  const Extent input = input_of(r, comm_);
  footprint.reads(input.first, input.bytes);
  footprint.writes(r.to, output_of(r, comm_).bytes);
  const auto head = [&](int member) {
    return fmt::format("{}\n{}\n", signature(r, comm_), place_.at(comm_.members[member]));
  };
  const std::string_view data(input.first, input.bytes);
  if (!is_collective(r)) {
    return post(comm_.channel(r.verb == Verb::kSend ? Topic::kSent : Topic::kReadyToReceive, r.peer),
                head(r.peer) + std::string(data));
  }
  for (int member = 0; member < comm_.size(); ++member) {
    std::string_view part = data;
    if (r.verb == Verb::kReduceScatter) part = data.substr(member * slice_bytes(r), slice_bytes(r));
    if (r.verb == Verb::kReduce && member != r.peer) part = {};
    post(comm_.channel(Topic::kCollective, member), head(member) + std::string(part));
  }
}

bool Transfer::has_all_answers(const std::string& name) const {
  static const std::chrono::duration<double> patience(switch_number("patience", 30));
  std::map<Channel, std::size_t> needed;
  for (const Request& request : requests_) {
    for (const Channel& channel : answers_to(request, comm_)) {
      if (waiting_on(channel) >= ++needed[channel]) continue;
      require(std::chrono::steady_clock::now() - begun_at_ < patience,
              "deadlock: in {}, rank {} never answers {}", name, channel.peer, name_of(request.verb));
      return false;
    }
  }
  return true;
}

void Transfer::end(const Request& r) const {
  const bool sums = r.verb == Verb::kAllReduce || r.verb == Verb::kReduceScatter || r.verb == Verb::kReduce;
  const cudaDataType type = type_of(r);
  int member = 0;
  for (const Channel& channel : answers_to(r, comm_)) {
    const std::string message = take(channel);
    const std::string theirs = message.substr(0, message.find('\n'));
    require(theirs == signature(r, comm_), "mismatch: {} here, and {} on rank {}", signature(r, comm_),
            theirs, channel.peer);
    const int place = std::stoi(message.substr(theirs.size() + 1, 12));
    require(place == place_.at(channel.peer),
            "launch order: over all communicators, {} is launch {} here and launch {} on rank {}",
            name_of(r.verb), place_.at(channel.peer), place, channel.peer);
    const std::string data = message.substr(message.find('\n', theirs.size() + 1) + 1);
    if (sums && member > 0) {
      for (std::size_t i = 0; i < data.size() / size_of(type); ++i)  // rounded at every hop
        save(type, r.to, i, load(type, r.to, i) + load(type, data.data(), i));
    } else if (!data.empty()) {
      data.copy(static_cast<char*>(r.to) + (r.verb == Verb::kAllGather ? member * data.size() : 0),
                data.size());
    }
    ++member;
  }
}

}  // namespace canzona::stand_in
