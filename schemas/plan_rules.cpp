#include <algorithm>
#include <map>
#include <set>

#include "schemas/work.h"

namespace canzona {
namespace {

class Validator {
 public:
  explicit Validator(const Plan& plan)
      : plan_(plan),
        stages_(virtual_stages(plan.manifest, plan.topology)),
        ties_(find_ties(plan.manifest, plan.topology, stages_)) {}

  void run() {
    for (int b = 0; b < count_of(plan_.buffers); ++b) {
      const Buffer& buffer = plan_.buffers[b];
      if (buffer.stage >= plan_.topology.pp || buffer.expert_rank >= plan_.topology.ep) {
        reject("buffer {}: its stage or expert rank is outside the topology", b);
      }
      for (int i = 0; i < count_of(buffer.buckets); ++i) {
        within(fmt::format("buffer {}, bucket {}", b, i), [&] { check_bucket(buffer, buffer.buckets[i]); });
      }
    }
    check_complete();
    check_micro_groups();
  }

 private:
  void check_slices(const Buffer& buffer, const Bucket& bucket) const {
    const int replicas = plan_.grid(buffer).replicas;
    if (buffer.update == Update::kElementwise) {
      if (!bucket.slices.empty() || bucket.numel % (kSliceAlignment * replicas) != 0) {
        reject("{} elements do not make {} equal, aligned slices", bucket.numel, replicas);
      }
      return;
    }
    Slice previous{-1, 0, 0};
    for (const Slice& slice : bucket.slices) {
      if (slice.replica <= previous.replica || slice.replica >= replicas) {
        reject("the slice of DP rank {} is repeated, out of order or outside the {} ranks", slice.replica,
               replicas);
      }
      if (slice.begin != previous.end || slice.end <= slice.begin) {
        reject("the slice of DP rank {} is [{}, {}), but it must start at {} and not be empty", slice.replica,
               slice.begin, slice.end, previous.end);
      }
      previous = slice;
    }
    if (previous.end != bucket.numel)
      reject("the slices end at {}, but the bucket at {}", previous.end, bucket.numel);
  }

  void check_bucket(const Buffer& buffer, const Bucket& bucket) {
    if (bucket.slots.empty()) reject("it holds no tensor");
    elements_ += bucket.numel;
    if (elements_ > 64 * kMaxElements) reject("the buffers overflow the limit on elements");
    check_slices(buffer, bucket);
    int64_t filled = 0;
    for (const Slot& slot : bucket.slots) {
      try {
        check_membership(buffer, slot);
        const ShardedTensor sharded = plan_.sharded(buffer, slot.tensor);
        if (slot.offset % kTensorAlignment != 0)
          reject("its offset {} is no multiple of {}", slot.offset, kTensorAlignment);
        if (slot.offset < filled) reject("it overlaps the tensor before it");
        filled = slot.offset + sharded.slot_numel();
        if (filled > bucket.numel) reject("it runs past the end of the bucket");
        check_tasks(buffer, bucket, slot, sharded);
      } catch (const Error& error) {
        reject("\"{}\": {}", printable(plan_.manifest.tensors[slot.tensor].name), error.what());
      }
    }
    for (const Slice& slice : bucket.slices) {
      if (slice.end % kSliceAlignment != 0)
        reject("the cut at {} is no multiple of {}", slice.end, kSliceAlignment);
    }
  }

  void check_membership(const Buffer& buffer, const Slot& slot) {
    const Tensor& tensor = plan_.manifest.tensors[slot.tensor];
    const auto [first, last] = expert_ranks(tensor, plan_.topology);
    if (!tensor.trained()) reject("it is frozen or tied to another, so it belongs in no buffer");
    if (stages_[slot.tensor] % plan_.topology.pp != buffer.stage || buffer.expert_rank < first ||
        buffer.expert_rank >= last || tensor.update != buffer.update || tensor.dtype != buffer.dtype ||
        ties_.crosses[slot.tensor] != buffer.tied) {
      reject("its stage, expert rank, update rule, dtype or tie differs from the buffer's");
    }
    if (!placed_.emplace(slot.tensor, buffer.expert_rank).second) reject("it is placed twice");
  }

  void check_tasks(const Buffer& buffer, const Bucket& bucket, const Slot& slot,
                   const ShardedTensor& sharded) {
    const std::vector<Matrix> matrices = sharded.matrices();
    if (slot.tasks.size() != matrices.size())
      reject("it has {} matrices but {} hosts", matrices.size(), slot.tasks.size());
    const Grid grid = plan_.grid(buffer);
    for (size_t i = 0; i < matrices.size(); ++i) {
      const Span extent{slot.offset + matrices[i].extent.begin, slot.offset + matrices[i].extent.end};
      const Slice& slice = *std::ranges::upper_bound(bucket.slices, extent.begin, {}, &Slice::end);
      if (slice.end < extent.end) {
        reject("the cut at element {} falls inside a matrix, which spans [{}, {})", slice.end, extent.begin,
               extent.end);
      }
      const Task task = slot.tasks[i];
      if (!grid.contains(task.gpu) || grid.replica_of(task.gpu) != slice.replica) {
        reject("its host, GPU {}, is not among the GPUs of its owner, DP rank {}", task.gpu, slice.replica);
      }
      if (task.shared() && !can_share(plan_, buffer, slot.tensor, sharded, matrices[i]))
        reject("it is shared, but it is not a Muon matrix whose long side the whole TP group cuts");
      if (task.shared() &&
          (plan_.options.share == Share::kNever ||
           Runs::shared(plan_.settings, plan_.options.processor, task.runs).count() != task.runs))
        reject("it is shared in {} runs, which the plan's options do not allow", task.runs);
      const bool held = matrices[i].may_stay() && sharded.holder(matrices[i]) == grid.shard_of(task.gpu);
      received_[{task.gpu, task.micro_group}] += held ? 0 : received_bytes(matrices[i]);
      const Cost cost = plan_.cost(slot.tensor, matrices[i]);
      total_cost_ += static_cast<double>(std::max({cost.flops, cost.state_bytes, cost.nanoseconds}));
      if (total_cost_ > static_cast<double>(kMaxCost)) reject("the costs overflow the limit of 2^62");
    }
  }

  void check_complete() const {
    for (int i = 0; i < count_of(plan_.manifest.tensors); ++i) {
      const Tensor& tensor = plan_.manifest.tensors[i];
      const auto [first, last] = expert_ranks(tensor, plan_.topology);
      for (int rank = first; rank < last && tensor.trained(); ++rank) {
        if (!placed_.contains({i, rank})) reject("\"{}\" is in no bucket", printable(tensor.name));
      }
    }
  }

  void check_micro_groups() const {
    std::map<int, std::set<int>> used;
    for (const auto& [where, bytes] : received_) {
      const auto [gpu, micro_group] = where;
      if (bytes > plan_.options.micro_group_bytes) {
        reject("GPU {} receives {} bytes in micro-group {}, above the cap of {}", gpu, bytes, micro_group,
               plan_.options.micro_group_bytes);
      }
      used[gpu / plan_.topology.host_group_size()].insert(micro_group);
    }
    for (const auto& [group, numbers] : used) {
      if (*numbers.rbegin() != count_of(numbers) - 1)
        reject("the micro-groups of TP group {} skip a number", group);
    }
  }

  const Plan& plan_;
  std::vector<int> stages_;
  Ties ties_;
  std::set<std::pair<int, int>> placed_;
  std::map<std::pair<int, int>, int64_t> received_;
  int64_t elements_ = 0;
  double total_cost_ = 0;
};

}  // namespace

void validate(const Plan& plan) {
  validate(plan.topology, plan.manifest);
  if (plan.options.split.tile > 0 && plan.options.optimizer != "shampoo")
    reject("it has tiles, which only Shampoo can update apart");
  Validator(plan).run();
}

}  // namespace canzona
