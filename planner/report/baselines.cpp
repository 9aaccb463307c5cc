// Models of the methods that we compare with. Each keeps its optimizer state sharded over TP.

#include <algorithm>
#include <cmath>
#include <set>

#include "planner/report/compare.h"
#include "planner/report/peer_buckets.h"
#include "planner/report/peer_prices.h"

namespace canzona {
namespace {

/// One way to update a tensor's matrices, on a GPU that takes part.
struct Effort {
  int64_t flops = 0;  // nominal
  int64_t work = 0;
  double seconds = 0;

  void add(const Effort& other, int64_t times = 1) {
    flops += times * other.flops;
    work += times * other.work;
    seconds += static_cast<double>(times) * other.seconds;
  }
};

/// A tensor on one grid.
struct Held {
  int tensor = 0;
  int layer = 0;
  int64_t numel = 0;          // on one shard
  Effort whole;               // for the matrices of which one shard holds a part,
  Effort whole_in_megatron;   // and the same with its symmetric kernel
  Effort spread;              // on each shard, if Newton-Schulz is spread over them
  double reduced_bytes = 0;   // that each shard receives in that case, over all iterations
  Effort unsplit;             // with fused parts kept together
  double shard_seconds = 0;   // of the passes over its own elements
  int64_t state_bytes = 0;    // on one shard
  double gathered_bytes = 0;  // to have those matrices whole
  int matrices = 0;
  int iterations = 0;
  int slices = 1;  // of a stack, each on `ways` shards of its own
  int ways = 1;
  double megatron_cost = 0;
  double scratch_bytes = 0;  // for the largest of those matrices
};

struct GridTensors {
  Grid grid;
  std::vector<Held> matrices;  // in backward order
  int64_t elementwise_numel = 0;
  std::vector<RankBucket> buckets;  // as DDP forms them, with the copies of tied tensors
};

/// Megatron runs the standard iteration, on bf16 unless told otherwise. Its distributed mode forms the Gram
/// matrix of the side that is not cut, even where that is the long one.
Held describe_slot(const Plan& plan, PeerPrices& prices, const Buffer& buffer, const Slot& slot) {
  const ShardedTensor sharded = plan.sharded(buffer, slot.tensor);
  const Tensor& tensor = plan.manifest.tensors[slot.tensor];
  const int ways = sharded.ways();
  Held held{slot.tensor, tensor.layer.value_or(-1 - slot.tensor), sharded.slot_numel()};
  held.state_bytes = held.numel * slice_state_bytes(buffer, plan.options.dtype);
  const bool muon = plan.options.optimizer == "muon";
  held.iterations = muon ? static_cast<int>(number_of(plan.settings, "ns_steps")) : 0;
  held.shard_seconds = prices.shard_seconds(held.numel, held.state_bytes > 0);
  const bool syrk = prices.uses_syrk();
  const auto standard = [&](double gram_side, double other) {
    const auto count = [&](double long_weight, double core_weight) {
      return static_cast<int64_t>(std::min<double>(
          held.iterations * gram_side * gram_side * (long_weight * other + core_weight * gram_side),
          static_cast<double>(kMaxCost) / 64));
    };
    const auto side = [](double length) { return static_cast<int64_t>(std::ceil(length)); };
    return Effort{count(4, 2), syrk ? count(3, 1) : count(4, 2),
                  muon ? prices.iteration_seconds(side(gram_side), side(other), syrk) : 0};
  };
  const std::vector<Matrix> matrices = sharded.matrices();
  // A shard updates no matrix of a stack, and no head, of which it holds nothing.
  const int64_t stack = tensor.stack_size(sharded.local_shape(0));
  for (const Matrix& m : matrices) {
    const int holder = sharded.holder(m);
    if (m.stack - matrices[0].stack >= stack || (m.may_stay() && holder > 0)) continue;
    const Cost cost = plan.cost(slot.tensor, m);
    const int pieces = holder < 0 ? ways : 1;
    const Axis axis = pieces > 1 ? sharded.cut_axis() : Axis::kNone;
    const auto whole = static_cast<double>(axis == Axis::kRows ? m.cols : m.rows);
    const double gathered = static_cast<double>(received_bytes(m)) * (pieces - 1) / pieces;
    const Effort plain{cost.flops, cost.flops, prices.update_seconds(slot.tensor, m, false)};
    const Effort symmetric = syrk && !has_given_cost(plan, slot.tensor, m)
                                 ? standard(static_cast<double>(std::min(m.rows, m.cols)),
                                            static_cast<double>(std::max(m.rows, m.cols)))
                                 : plain;
    held.whole.add(plain);
    held.whole_in_megatron.add({cost.flops, symmetric.work, symmetric.seconds});
    held.spread.add(axis == Axis::kNone ? Effort{cost.flops, symmetric.work, symmetric.seconds}
                                        : standard(whole, static_cast<double>(m.numel()) / whole / ways));
    held.reduced_bytes += axis == Axis::kNone
                              ? gathered
                              : held.iterations * prices.gram_bytes() * whole * whole * 2 * (ways - 1) / ways;
    held.state_bytes += cost.state_bytes / pieces;
    held.gathered_bytes += gathered;
    held.scratch_bytes = std::max(held.scratch_bytes, prices.scratch_bytes(m));
    ++held.matrices;
  }
  held.state_bytes += 8 * sharded.elementwise_numel(0);
  const int64_t each = tensor.numel() / tensor.stack_size(tensor.shape);
  const auto [s, l] = std::minmax({tensor.shape[tensor.row_dim()], each / tensor.shape[tensor.row_dim()]});
  held.slices =
      tensor.stacked ? static_cast<int>(ceil_div(matrices.back().stack - matrices[0].stack + 1, stack)) : 1;
  held.ways = ways;
  held.unsplit.add(standard(static_cast<double>(s), static_cast<double>(l)), stack);
  const auto rows = static_cast<double>(sharded.local_shape(0)[0]);
  const auto numel = static_cast<double>(held.numel);
  held.megatron_cost = numel * std::min(rows, numel / rows);
  return held;
}

std::vector<GridTensors> tensors_by_grid(const Plan& plan) {
  std::map<std::pair<int, int>, GridTensors> grids;
  PeerPrices prices(plan);
  for (const Buffer& buffer : plan.buffers) {
    GridTensors& tensors = grids[{buffer.stage, buffer.expert_rank}];
    tensors.grid = plan.grid(buffer);
    for (const Bucket& bucket : buffer.buckets) {
      if (buffer.update == Update::kElementwise) {
        tensors.elementwise_numel += bucket.numel;
        continue;
      }
      for (const Slot& slot : bucket.slots)
        tensors.matrices.push_back(describe_slot(plan, prices, buffer, slot));
    }
  }
  const Ties ties = find_ties(plan);
  for (const int stage : ties.stages) grids[{stage, kDense}].grid = plan.topology.grid(stage, kDense);
  std::vector<GridTensors> result;
  for (auto& [key, tensors] : grids) {
    for (const RankBucket& local : RankBuffers(plan, tensors.grid.first, ties, plan.options.dtype).buckets) {
      if (local.buffer->expert_rank == key.second) tensors.buckets.push_back(local);
    }
    std::ranges::sort(tensors.matrices, std::greater(), &Held::tensor);
    result.push_back(std::move(tensors));
  }
  return result;
}

/// Who updates each matrix tensor of a grid.
struct Ownership {
  std::vector<int> owner;       // empty: every replica updates everything
  std::vector<int64_t> padded;  // the elements of each bucket, if the layout has its own
};

/// The paper's layer-wise baseline: whole layers go to the DP ranks in turn.
Ownership layerwise_owners(const GridTensors& tensors) {
  Ownership result;
  std::map<int, int> layers;
  for (const Held& held : tensors.matrices) {
    result.owner.push_back(layers.try_emplace(held.layer, count_of(layers)).first->second %
                           tensors.grid.replicas);
  }
  return result;
}

/// Megatron's compact layout: by ascending size, the matrices go up the DP ranks and down again.
Ownership compact_owners(const GridTensors& tensors) {
  std::vector<int> order(tensors.matrices.size());
  std::iota(order.begin(), order.end(), 0);
  std::ranges::stable_sort(order, {}, [&](int i) { return tensors.matrices[i].numel; });
  Ownership result{std::vector<int>(order.size())};
  const int ranks = tensors.grid.replicas;
  for (int turn = 0; turn < count_of(order); ++turn)
    result.owner[order[turn]] = turn / ranks % 2 == 0 ? turn % ranks : ranks - 1 - turn % ranks;
  return result;
}

/// Megatron's padded layout: buckets of equal, padded shards.
class MegatronLayout {
 public:
  MegatronLayout(const GridTensors& tensors, int64_t bucket_numel)
      : matrices_(tensors.matrices),
        ranks_(tensors.grid.replicas),
        divisor_(std::lcm(64, std::lcm(ranks_, 128) / ranks_)),
        costs_(ranks_) {
    result.owner.resize(matrices_.size());
    std::vector<int> bucket;
    std::multiset<int64_t> shards;  // the provisional ones that are not empty
    int64_t total = 0;
    int64_t largest = 0;
    for (int i = 0; i < count_of(matrices_); ++i) {
      const int64_t numel = matrices_[i].numel;
      const auto lightest = [&] {
        return count_of(shards) < ranks_ ? 0 : round_up(*shards.begin(), kTensorAlignment);
      };
      const bool full =
          total >= std::max(bucket_numel, static_cast<int64_t>(static_cast<double>(largest) * ranks_ * 0.9));
      if (full && lightest() + numel > round_up(*shards.rbegin(), divisor_)) {
        close(std::exchange(bucket, {}), std::exchange(total, 0));
        shards.clear();
        largest = 0;
      }
      shards.insert(lightest() + numel);
      if (count_of(shards) > ranks_) shards.erase(shards.begin());
      bucket.push_back(i);
      total += numel;
      largest = std::max(largest, numel);
    }
    if (!bucket.empty()) close(bucket, total);
  }

  Ownership result;

 private:
  void close(std::vector<int> bucket, int64_t total) {
    std::ranges::stable_sort(bucket, std::greater(), [&](int i) { return matrices_[i].megatron_cost; });
    const double roomy = static_cast<double>(total) / ranks_ * 1.3;
    std::vector<int64_t> sizes(ranks_);
    std::set<std::pair<int64_t, int>> by_size;
    std::set<std::pair<double, int>> by_cost;
    for (int r = 0; r < ranks_; ++r) {
      by_size.emplace_hint(by_size.end(), 0, r);
      by_cost.emplace(costs_[r], r);
    }
    for (const int i : bucket) {
      const auto grown = [&](int r) { return round_up(sizes[r], kTensorAlignment) + matrices_[i].numel; };
      const auto has_room = [&](const auto& entry) {
        return static_cast<double>(grown(entry.second)) <= roomy;
      };
      const int chosen = has_room(*by_size.begin()) ? std::ranges::find_if(by_cost, has_room)->second
                                                    : by_size.begin()->second;
      by_size.erase({sizes[chosen], chosen});
      by_cost.erase({costs_[chosen], chosen});
      by_size.emplace(sizes[chosen] = grown(chosen), chosen);
      by_cost.emplace(costs_[chosen] += matrices_[i].megatron_cost, chosen);
      result.owner[i] = chosen;
    }
    result.padded.push_back(ranks_ * round_up(std::ranges::max(sizes), divisor_));
  }

  const std::vector<Held>& matrices_;
  int ranks_;
  int divisor_;
  std::vector<double> costs_;
};

enum class Baseline { kSc, kLayerwise, kDuplicated, kDistributed, kLayerSharded, kCompact };

/// One owner's GPUs, of which only `layer_sharded` tells one from another.
std::vector<GpuCost> run_owner(Baseline baseline, std::vector<const Held*> owned, const Grid& grid,
                               const Hardware& hardware) {
  const Links links(hardware, grid.first, 1, grid.shards, true);
  const bool distributed = baseline == Baseline::kDistributed;
  const bool hosting = baseline == Baseline::kLayerSharded;
  std::vector<GpuCost> hosts(hosting ? grid.shards : 1);
  GpuCost all;  // what every shard does
  double scratch = 0, sent = 0;
  const auto add = [](GpuCost& gpu, const Effort& effort, double bytes) {
    gpu.flops += effort.flops;
    gpu.work += effort.work;
    gpu.step_seconds += effort.seconds;
    gpu.tp_bytes += bytes;
  };
  const auto copy_seconds = [&](double bytes) { return price_pass(hardware, 2 * bytes).seconds(); };
  std::ranges::stable_sort(owned, std::greater(), [](const Held* held) { return held->unsplit.flops; });
  for (const Held* held : owned) {
    all.memory.state += held->state_bytes;
    scratch = std::max(scratch, held->scratch_bytes);
    all.step_seconds += held->shard_seconds;
    if (hosting && held->ways > 1) {
      const double bytes = 4 * static_cast<double>(held->numel);
      all.step_seconds += copy_seconds(bytes);  // into the buffer that is sent
      sent += bytes;
      for (int slice = 0; slice < held->slices; ++slice) {
        GpuCost& host = *std::ranges::min_element(hosts, {}, &GpuCost::flops);
        add(host, held->unsplit, bytes * (held->ways - 1));
        host.step_seconds +=
            2 * copy_seconds(bytes * held->ways);  // to put it together, and to take it apart
      }
      continue;
    }
    const double bytes = distributed ? held->reduced_bytes : held->gathered_bytes;
    add(all,
        distributed ? held->spread
                    : (baseline >= Baseline::kDuplicated ? held->whole_in_megatron : held->whole),
        bytes);
    if (bytes == 0) continue;
    const int calls = held->matrices * (distributed ? held->iterations : 1);
    all.step_seconds +=
        calls * (distributed ? links.all_reduce_seconds(bytes / calls * grid.shards / (2 * (grid.shards - 1)))
                             : links.ring_seconds(bytes / calls) +
                                   copy_seconds(bytes / calls * held->ways / (held->ways - 1)));
  }
  // Two blocking all-to-alls, with the updates between them.
  const double most_bytes = std::ranges::max(hosts, {}, &GpuCost::tp_bytes).tp_bytes;
  if (most_bytes > 0) all.step_seconds += 2 * links.exchange_seconds(most_bytes);
  all.step_seconds += std::ranges::max(hosts, {}, &GpuCost::step_seconds).step_seconds;
  for (GpuCost& host : hosts) {
    add(host, {all.flops, all.work}, all.tp_bytes);
    host.memory.state = all.memory.state;
    host.memory.scratch =
        static_cast<int64_t>(std::min(scratch + 2 * sent, static_cast<double>(kMaxCost) / 4));
    host.step_seconds = all.step_seconds;
  }
  return hosts;
}

PeerBuckets price_buckets(Baseline baseline, const GridTensors& tensors, const Ownership& ownership,
                          const Plan& plan) {
  const int replicas = tensors.grid.replicas;
  PeerBuckets bill(plan, tensors.grid);
  const RankBucket* replaced = nullptr;
  for (const RankBucket& local : tensors.buckets) {
    const bool is_front = local.bucket == &local.buffer->buckets.back();
    const bool is_owned = local.buffer->update == Update::kMatrix && !local.mirror;
    if (is_owned && !ownership.padded.empty()) {
      replaced = &local;
    } else if (!is_owned && baseline >= Baseline::kDuplicated) {
      bill.scatter_and_gather(local, local.bucket->numel, is_front);
    } else {
      bill.all_reduce(local, local.bucket->numel, is_front);
    }
    if (!is_owned || baseline != Baseline::kCompact) continue;
    std::vector<int64_t> owned(replicas);
    for (const Slot& slot : local.bucket->slots) {
      const auto held =
          std::ranges::lower_bound(tensors.matrices, slot.tensor, std::greater(), &Held::tensor);
      owned[ownership.owner[held - tensors.matrices.begin()]] += held->numel;
    }
    bill.gather(local, owned, is_front);
  }
  for (size_t i = 0; replaced != nullptr && i < ownership.padded.size(); ++i)
    bill.scatter_and_gather(*replaced, ownership.padded[i], i + 1 == ownership.padded.size());
  return bill;
}

Ownership ownership_under(Baseline baseline, const GridTensors& tensors, const Plan& plan) {
  if (baseline == Baseline::kSc) return {};
  if (baseline == Baseline::kLayerwise) return layerwise_owners(tensors);
  if (baseline == Baseline::kCompact) return compact_owners(tensors);
  return MegatronLayout(tensors, plan.options.bucket_numel).result;
}

void add_grid(Method& method, Baseline baseline, const GridTensors& tensors, const Plan& plan) {
  const Hardware& hardware = plan.options.hardware;
  const Grid& grid = tensors.grid;
  const Ownership ownership = ownership_under(baseline, tensors, plan);
  const int copies = baseline == Baseline::kSc ? 1 : grid.replicas;  // distinct shares of the work
  std::vector<std::vector<const Held*>> owned(copies);
  int64_t numel = 0;
  for (size_t i = 0; i < tensors.matrices.size(); ++i) {
    owned[ownership.owner.empty() ? 0 : ownership.owner[i]].push_back(&tensors.matrices[i]);
    numel += tensors.matrices[i].numel;
  }
  std::vector<std::vector<GpuCost>> shares;
  shares.reserve(copies);
  for (std::vector<const Held*>& matrices : owned)
    shares.push_back(run_owner(baseline, std::move(matrices), grid, hardware));
  const int64_t padded = ownership.padded.empty()
                             ? numel
                             : std::accumulate(ownership.padded.begin(), ownership.padded.end(), int64_t{0});
  const auto is_of_matrices = [](const RankBucket& local) { return local.buffer->update == Update::kMatrix; };
  method.matrix_buckets += baseline == Baseline::kCompact
                               ? static_cast<int>(std::ranges::count_if(tensors.buckets, is_of_matrices))
                               : count_of(ownership.padded);
  method.matrix_numel += numel;
  method.padded_numel += padded;

  PeerBuckets bill = price_buckets(baseline, tensors, ownership, plan);
  // Layer-wise owners do not match the buckets, so their all-gather cannot hide behind the forward pass.
  const double before_gather = bill.time.seconds;
  if (baseline == Baseline::kLayerwise) {
    bill.gather({.dtype = plan.options.dtype},
                std::vector(grid.replicas, ceil_div(numel + tensors.elementwise_numel, grid.replicas)), true);
  }
  const double gather_seconds = bill.time.seconds - before_gather;
  const int64_t adam_numel = tensors.elementwise_numel / copies;
  // The norm (4 bytes for each element), clipping (8), a fused AdamW (28), and the copy from the master
  // weights (6).
  const double adam_seconds = price_pass(hardware, 46 * static_cast<double>(adam_numel)).seconds();
  const int64_t workspace = plan.options.processor == Processor::kGpu ? kBlasWorkspaceBytes : 0;
  for (int i = 0; i < grid.replicas * grid.shards; ++i) {
    const std::vector<GpuCost>& hosts = shares[i / grid.shards % copies];
    const GpuCost& share = hosts[i % count_of(hosts)];
    GpuCost& gpu = method.gpus[grid.gpu(i / grid.shards, i % grid.shards)];
    gpu.flops += share.flops;
    gpu.work += share.work;
    gpu.memory.parameters += bill.buffers.parameters;
    gpu.memory.gradients += bill.buffers.gradients;
    gpu.memory.state += share.memory.state +
                        adam_numel * slice_state_bytes({.update = Update::kElementwise}, plan.options.dtype);
    gpu.memory.scratch = std::max(gpu.memory.scratch, share.memory.scratch + workspace);
    gpu.tp_bytes += share.tp_bytes;
    gpu.step_seconds += share.step_seconds + adam_seconds + gather_seconds;
    gpu.buckets = {gpu.buckets.seconds + bill.time.seconds,
                   gpu.buckets.exposed_seconds + bill.time.exposed_seconds,
                   gpu.buckets.bytes + bill.time.bytes, gpu.buckets.launches + bill.time.launches};
    gpu.matrix_numel += numel;
    gpu.padded_numel += padded;
  }
}

}  // namespace

std::vector<Method> baselines(const Plan& plan) {
  const std::vector<GridTensors> grids = tensors_by_grid(plan);
  std::vector<Method> methods;
  for (const auto& [name, baseline] : {std::pair{"sc", Baseline::kSc},
                                       {"layerwise", Baseline::kLayerwise},
                                       {"megatron", Baseline::kDuplicated},
                                       {"megatron-distributed", Baseline::kDistributed},
                                       {"megatron-layer-sharded", Baseline::kLayerSharded},
                                       {"megatron-compact", Baseline::kCompact}}) {
    const bool needs_muon = baseline == Baseline::kDistributed || baseline == Baseline::kLayerSharded;
    if (needs_muon && plan.options.optimizer != "muon") continue;
    Method& method = methods.emplace_back(Method{name, std::vector<GpuCost>(plan.topology.world())});
    for (const GridTensors& tensors : grids) add_grid(method, baseline, tensors, plan);
  }
  return methods;
}

}  // namespace canzona
