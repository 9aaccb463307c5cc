// Models of the methods that we compare with. Each keeps its optimizer state sharded over TP.

#include <algorithm>
#include <cmath>
#include <set>

#include "planner/report/compare.h"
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
};

struct GridTensors {
  Grid grid;
  std::vector<Held> matrices;  // in backward order
  int64_t elementwise_numel = 0;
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
    ++held.matrices;
  }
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
  std::vector<GridTensors> result;
  for (auto& [key, tensors] : grids) {
    std::ranges::sort(tensors.matrices, std::greater(), &Held::tensor);
    result.push_back(std::move(tensors));
  }
  return result;
}

/// Who updates each matrix tensor of a grid.
struct Ownership {
  std::vector<int> owner;  // empty: every replica updates everything
  int buckets = 0;
  int64_t padded_numel = 0;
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

/// Megatron's layer-wise layout: buckets of equal, padded shards.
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
    ++result.buckets;
    result.padded_numel += ranks_ * round_up(std::ranges::max(sizes), divisor_);
  }

  const std::vector<Held>& matrices_;
  int ranks_;
  int divisor_;
  std::vector<double> costs_;
};

enum class Baseline { kSc, kLayerwise, kDuplicated, kDistributed, kLayerSharded };

/// One owner's GPUs, of which only `layer_sharded` tells one from another.
std::vector<GpuCost> run_owner(Baseline baseline, std::vector<const Held*> owned, const Grid& grid,
                               const Hardware& hardware) {
  const Links links(hardware, grid.first, 1, grid.shards, true);
  const bool distributed = baseline == Baseline::kDistributed;
  const bool hosting = baseline == Baseline::kLayerSharded;
  std::vector<GpuCost> hosts(hosting ? grid.shards : 1);
  GpuCost all;  // what every shard does
  const auto add = [](GpuCost& gpu, const Effort& effort, double bytes) {
    gpu.flops += effort.flops;
    gpu.work += effort.work;
    gpu.step_seconds += effort.seconds;
    gpu.tp_bytes += bytes;
  };
  const auto copy_seconds = [&](double bytes) { return price_pass(hardware, 2 * bytes).seconds(); };
  std::ranges::stable_sort(owned, std::greater(), [](const Held* held) { return held->unsplit.flops; });
  for (const Held* held : owned) {
    all.state_bytes += held->state_bytes;
    all.step_seconds += held->shard_seconds;
    if (hosting && held->ways > 1) {
      const double bytes = 4 * static_cast<double>(held->numel);
      all.step_seconds += copy_seconds(bytes);  // into the buffer that is sent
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
    host.state_bytes = all.state_bytes;
    host.step_seconds = all.step_seconds;
  }
  return hosts;
}

void add_grid(Method& method, Baseline baseline, const GridTensors& tensors, const Plan& plan) {
  const Hardware& hardware = plan.options.hardware;
  const Grid& grid = tensors.grid;
  const bool megatron = baseline >= Baseline::kDuplicated;
  const Ownership ownership =
      megatron ? MegatronLayout(tensors, plan.options.bucket_numel).result
               : (baseline == Baseline::kLayerwise ? layerwise_owners(tensors) : Ownership{});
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
  method.matrix_buckets += ownership.buckets;
  method.matrix_numel += numel;
  method.padded_numel += megatron ? ownership.padded_numel : numel;

  // Gradients move as fp32. Megatron reduce-scatters them; the others all-reduce, which moves twice as much.
  const double link =
      static_cast<double>((megatron ? ownership.padded_numel : numel) + tensors.elementwise_numel) *
      (grid.replicas - 1) / grid.replicas;
  const double gathered =
      baseline == Baseline::kSc ? 0 : link * static_cast<double>(bytes_of(plan.options.dtype));
  const int64_t adam_numel = tensors.elementwise_numel / copies;
  // The norm (4 bytes for each element), clipping (8), a fused AdamW (28), and the copy from the master
  // weights (6).
  const double adam_seconds = price_pass(hardware, 46 * static_cast<double>(adam_numel)).seconds();
  const double gather_seconds =
      grid.replicas > 1
          ? Links(hardware, grid.first, grid.stride, grid.replicas, false).ring_seconds(gathered)
          : 0;
  for (int i = 0; i < grid.replicas * grid.shards; ++i) {
    const std::vector<GpuCost>& hosts = shares[i / grid.shards % copies];
    const GpuCost& share = hosts[i % count_of(hosts)];
    GpuCost& gpu = method.gpus[grid.gpu(i / grid.shards, i % grid.shards)];
    gpu.flops += share.flops;
    gpu.work += share.work;
    gpu.state_bytes += share.state_bytes +
                       adam_numel * slice_state_bytes({.update = Update::kElementwise}, plan.options.dtype);
    gpu.tp_bytes += share.tp_bytes;
    gpu.dp_bytes += link * (megatron ? 4 : 8) + gathered;
    gpu.step_seconds += share.step_seconds + adam_seconds;
    // Layer-wise owners do not match the buckets, so their all-gather cannot hide behind the forward pass.
    if (baseline == Baseline::kLayerwise) gpu.step_seconds += gather_seconds;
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
                                       {"megatron-layer-sharded", Baseline::kLayerSharded}}) {
    if (baseline > Baseline::kDuplicated && plan.options.optimizer != "muon") continue;
    Method& method = methods.emplace_back(Method{name, std::vector<GpuCost>(plan.topology.world())});
    for (const GridTensors& tensors : grids) add_grid(method, baseline, tensors, plan);
  }
  return methods;
}

}  // namespace canzona
