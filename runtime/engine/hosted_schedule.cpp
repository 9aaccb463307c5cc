// Hosted matrices: their shards travel to the host, and the directions come back.

#include <algorithm>
#include <set>

#include "runtime/engine/matrix_schedule.h"
#include "runtime/engine/tiling.h"

namespace canzona {
namespace {

/// A rectangle of a matrix that one rank holds. `a` is the shard, and `b` the matrix.
struct Piece {
  Overlap at;
  int holder;    // index in the host group
  bool is_copy;  // the host takes these elements from another shard, or has them
  // Elements from the start of the peer's slice, in the two exchanges.
  int64_t gather_offset = -1;
  int64_t scatter_offset = -1;
};

/// A matrix that this rank hosts or holds a shard of.
struct Job {
  const LocalMatrix* source;
  int tensor;
  int host;  // index in the host group
  int64_t shard_cols = 0;
  std::vector<Piece> pieces;    // on the host, everyone's; elsewhere, this rank's
  int64_t staging_offset = -1;  // -1: the matrix lies whole in the gradient buffer, and is updated there

  const Matrix& matrix() const { return source->planned.matrix; }
};

/// Elements for each peer, in the four directions of a round.
struct Traffic {
  enum Leg { kShardsOut, kShardsIn, kDirectionsOut, kDirectionsIn, kLegs };
  std::array<std::vector<int64_t>, kLegs> counts;
};

class Scheduler {
 public:
  Scheduler(MatrixSchedule& schedule, Holdings& holdings, const Optimizer& optimizer)
      : schedule_(schedule),
        holdings_(holdings),
        session_(holdings.session),
        layout_(holdings.layout),
        controls_(holdings.controls),
        optimizer_(optimizer),
        wire_(holdings.wire),
        me_(layout_.groups.index[CANZONA_TENSOR]),
        members_(layout_.groups.size(CANZONA_TENSOR)) {}

  void run() {
    std::vector<std::vector<Job>> rounds = collect_jobs();
    std::vector<Traffic> traffic;
    traffic.reserve(rounds.size());
    for (std::vector<Job>& jobs : rounds) traffic.push_back(lay_out(jobs));
    allocate_exchange(traffic);
    for (size_t k = 0; k < rounds.size(); ++k) build_round(rounds[k], traffic[k]);
    for (const Needs& needs : factorisations_)
      session_.device().reserve_factorisations(needs.factor_side, needs.factor_batch, needs.workers);
  }

 private:
  auto batch_key(const Job& job) const {
    return std::tuple(controls_.group_of(job.tensor), job.matrix().rows, job.matrix().cols);
  }

  /// Jobs of one shape and group that `update` takes together.
  std::vector<std::vector<const Job*>> batch_up(const std::vector<Job>& jobs) const {
    std::vector<const Job*> hosted;
    for (const Job& job : jobs) {
      if (job.host == me_) hosted.push_back(&job);
    }
    std::ranges::stable_sort(hosted, {}, [&](const Job* job) { return batch_key(*job); });
    constexpr int64_t kMaxBatch = 4096;
    std::vector<std::vector<const Job*>> batches;
    for (const Job* job : hosted) {
      const int64_t room =
          std::min(kMaxBatch, session_.device().traits().batch_elements / job->matrix().numel());
      if (batches.empty() || batch_key(*batches.back()[0]) != batch_key(*job) ||
          count_of(batches.back()) >= room)
        batches.emplace_back();
      batches.back().push_back(job);
    }
    return batches;
  }

  std::vector<std::vector<Job>> collect_jobs() {
    std::vector<std::vector<Job>> rounds;
    const int first = layout_.rank() - me_;
    for (const LocalMatrix& local : layout_.matrices) {
      const PlannedMatrix& m = local.planned;
      rounds.resize(std::max(count_of(rounds), m.task.micro_group + 1));  // every member joins every round
      const Grid grid = layout_.plan->grid(*m.buffer);
      const int replica = grid.replica_of(m.task.gpu);
      const ShardedTensor sharded = layout_.plan->sharded(*m.buffer, m.slot->tensor);
      if (m.task.shared()) continue;
      if (grid.shards > 1 &&
          (sharded.copy_of(grid.shards - 1) > 0 || sharded.holder(m.matrix) != grid.shard_of(m.task.gpu)))
        travels_.insert(m.task.micro_group);
      if (!grid.contains(layout_.rank()) || grid.replica_of(layout_.rank()) != replica) continue;
      const Region region = sharded.matrix_region(m.matrix);
      Job job{&local, m.slot->tensor, m.task.gpu - first};
      for (int shard = 0; shard < grid.shards; ++shard) {
        const int holder = grid.gpu(replica, shard) - first;
        if (job.host != me_ && holder != me_) continue;
        const Region held = sharded.shard_region(shard);
        if (holder == me_) job.shard_cols = total_size(held.cols);
        for (const Overlap& overlap : overlaps(held, region))
          job.pieces.push_back(
              {overlap, holder, sharded.copy_of(shard) != sharded.copy_of(grid.shard_of(m.task.gpu))});
      }
      rounds[m.task.micro_group].push_back(std::move(job));
    }
    if (members_ > 1) return rounds;

    // With no one to exchange with, a round need be no larger than a batch, and neither need the staging
    // memory.
    std::vector<std::vector<Job>> sets = std::exchange(rounds, {});
    for (size_t k = 1; k < sets.size() && !holdings_.keeps_micro_groups(); ++k)
      std::ranges::move(std::exchange(sets[k], {}), std::back_inserter(sets[0]));
    for (const std::vector<Job>& jobs : sets) {
      for (const std::vector<const Job*>& batch : batch_up(jobs)) {
        rounds.emplace_back();
        for (const Job* job : batch) rounds.back().push_back(*job);
      }
    }
    return rounds;
  }

  const Piece* whole_piece(const Job& job) const {
    const auto found = std::ranges::find_if(job.pieces, [&](const Piece& piece) {
      return piece.holder == me_ && piece.at.rows == job.matrix().rows &&
             piece.at.cols == job.matrix().cols && piece.at.cols == job.shard_cols &&
             holdings_.workplace(in_shard(job, piece)) != nullptr;
    });
    return found == job.pieces.end() ? nullptr : &*found;
  }

  /// Both ends of an exchange meet its pieces in the plan's order, so they compute the same offsets.
  Traffic lay_out(std::vector<Job>& jobs) {
    Traffic traffic;
    traffic.counts.fill(std::vector<int64_t>(members_));
    int64_t staged = 0;
    for (Job& job : jobs) {
      const bool hosting = job.host == me_;
      if (hosting && whole_piece(job) == nullptr)
        job.staging_offset = std::exchange(staged, staged + round_up(job.matrix().numel(), kTensorAlignment));
      for (Piece& piece : job.pieces) {
        if (piece.holder == job.host) continue;
        const auto reserve = [&](Traffic::Leg leg) {
          int64_t& count = traffic.counts[leg][hosting ? piece.holder : job.host];
          return std::exchange(count, count + round_up(piece.at.rows * piece.at.cols, kSliceAlignment));
        };
        if (!piece.is_copy) piece.gather_offset = reserve(hosting ? Traffic::kShardsIn : Traffic::kShardsOut);
        piece.scatter_offset = reserve(hosting ? Traffic::kDirectionsOut : Traffic::kDirectionsIn);
      }
    }
    staging_numel_ = std::max(staging_numel_, staged);
    return traffic;
  }

  void allocate_exchange(const std::vector<Traffic>& rounds) {
    std::array<int64_t, Traffic::kLegs> most{};
    for (const Traffic& traffic : rounds) {
      for (int leg = 0; leg < Traffic::kLegs; ++leg) {
        most[leg] = std::max(
            most[leg], std::accumulate(traffic.counts[leg].begin(), traffic.counts[leg].end(), int64_t{0}));
      }
    }
    const auto allocate = [&](Traffic::Leg leg) {
      legs_[leg] = {session_.allocate<char>(most[leg] * bytes_of(wire_), Session::Use::kWork), wire_};
    };
    allocate(Traffic::kDirectionsOut);
    allocate(Traffic::kDirectionsIn);
    if (rounds.size() == 1) {  // nothing overlaps, so the directions can go back the way the shards came
      legs_[Traffic::kShardsIn] = legs_[Traffic::kDirectionsOut];
      legs_[Traffic::kShardsOut] = legs_[Traffic::kDirectionsIn];
    } else {
      allocate(Traffic::kShardsIn);
      allocate(Traffic::kShardsOut);
    }
    staging_ = static_cast<float*>(session_.allocate_bytes(4 * staging_numel_, Session::Use::kWork));
  }

  static ShardPiece in_shard(const Job& job, const Piece& piece) {
    return {job.source, piece.at, job.shard_cols};
  }
  float* hosted_data(const Job& job) const {
    return job.staging_offset >= 0 ? staging_ + job.staging_offset
                                   : holdings_.workplace(in_shard(job, *whole_piece(job)));
  }

  void build_round(const std::vector<Job>& jobs, const Traffic& traffic) {
    Traffic starts = traffic;
    for (std::vector<int64_t>& counts : starts.counts)
      std::exclusive_scan(counts.begin(), counts.end(), counts.begin(), int64_t{0});
    PassDraft pack, unpack, repack, hosted, received;
    for (const Job& job : jobs) {
      const int64_t width = job.matrix().cols;
      const Pointer matrix{job.host == me_ ? hosted_data(job) : nullptr};
      for (const Piece& piece : job.pieces) {
        const Overlap& at = piece.at;
        const auto add = [&](PassDraft& pass, Pointer from, int64_t from_stride, Pointer to,
                             int64_t to_stride) {
          add_tiles(pass.copy, from, from_stride, to, to_stride, at.rows, at.cols, job.tensor);
        };
        const auto wire = [&](Traffic::Leg leg, int peer, int64_t offset) {
          return legs_[leg] + (starts.counts[leg][peer] + offset);
        };
        if (job.host != me_) {
          if (!piece.is_copy)
            holdings_.load(pack, in_shard(job, piece),
                           wire(Traffic::kShardsOut, job.host, piece.gather_offset), at.cols);
          holdings_.deliver(received, in_shard(job, piece),
                            wire(Traffic::kDirectionsIn, job.host, piece.scatter_offset), at.cols);
          continue;
        }
        const Pointer in_matrix = matrix + (at.b_row * width + at.b_col);
        if (piece.holder != me_) {
          if (!piece.is_copy)
            add(unpack, wire(Traffic::kShardsIn, piece.holder, piece.gather_offset), at.cols, in_matrix,
                width);
          add(repack, in_matrix, width, wire(Traffic::kDirectionsOut, piece.holder, piece.scatter_offset),
              at.cols);
          continue;
        }
        holdings_.load(unpack, in_shard(job, piece), in_matrix, width);
        // The host's copy of a replicated matrix must get the very values that the others receive, rounding
        // and all.
        const auto other = std::ranges::find_if(job.pieces, [&](const Piece& p) {
          return p.holder != me_ && p.at.b_row == at.b_row && p.at.b_col == at.b_col;
        });
        if (other == job.pieces.end()) {
          holdings_.deliver(hosted, in_shard(job, piece), in_matrix, width);
        } else {
          holdings_.deliver(received, in_shard(job, piece),
                            wire(Traffic::kDirectionsOut, other->holder, other->scatter_offset), at.cols);
        }
      }
    }

    Round round{
        .label = fmt::format("micro-group {}", schedule_.rounds.size()),
        .micro_group = members_ > 1 ? count_of(schedule_.rounds) : jobs[0].source->planned.task.micro_group,
        .pack = pack.upload(session_),
        .unpack = unpack.upload(session_),
        .repack = repack.upload(session_),
        .hosted = hosted.upload(session_),
        .received = received.upload(session_)};
    const auto exchange = [&](std::string_view what, Traffic::Leg out, Traffic::Leg in) {
      return &session_.prepare(CANZONA_ALL_TO_ALL, CANZONA_TENSOR, transport_dtype(wire_), legs_[out].address,
                               traffic.counts[out], fmt::format("{} of {}", what, round.label),
                               legs_[in].address, traffic.counts[in]);
    };
    round.gather = exchange("gather", Traffic::kShardsOut, Traffic::kShardsIn);
    round.scatter = exchange("scatter", Traffic::kDirectionsOut, Traffic::kDirectionsIn);
    round.gather->needed = round.scatter->needed = travels_.contains(count_of(schedule_.rounds));
    for (const std::vector<const Job*>& batch : batch_up(jobs)) round.batches.push_back(make_batch(batch));
    schedule_.rounds.push_back(std::move(round));
  }

  Batch make_batch(const std::vector<const Job*>& jobs) {
    const auto [group, rows, cols] = batch_key(*jobs[0]);
    Batch batch{rows, cols, group, fmt::format("{} of {} x {}", jobs.size(), rows, cols)};
    const std::vector<StateField> fields = optimizer_.state(rows, cols, controls_.settings(group));
    for (const StateField& field : fields) batch.state_stride += field.rows * field.cols;
    auto* state = session_.allocate<float>(batch.state_stride * count_of(jobs), holdings_.state_use);
    std::vector<MatrixRef> refs;
    for (const Job* job : jobs) {
      const std::string& part = job->source->part;
      refs.push_back({hosted_data(*job), state, controls_.device() + job->tensor});
      batch.matrices.push_back(
          {refs.back(), job->tensor,
           printable(layout_.tensor(job->tensor).name + (part.empty() ? "" : "[" + part + "]")),
           controls_.on_host() + job->tensor});
      holdings_.add_host_state(*job->source);
      for (const StateField& field : fields) {
        holdings_.state.push_back({job->tensor, job->source->field(field.name), field.rows, field.cols, 0, 0,
                                   field.rows, field.cols, state, field.cols, field.rows});
        state += field.rows * field.cols;
      }
    }
    batch.refs = session_.upload(refs).first;
    const Needs needs = optimizer_.needs(batch, controls_.settings(group), session_.device().traits());
    schedule_.scratch_bytes = std::max(schedule_.scratch_bytes, needs.scratch_bytes);
    if (needs.factor_side > 0) factorisations_.push_back(needs);
    return batch;
  }

  MatrixSchedule& schedule_;
  Holdings& holdings_;
  Session& session_;
  const RankLayout& layout_;
  const Controls& controls_;
  const Optimizer& optimizer_;
  Scalar wire_;
  int me_;
  int members_;
  std::set<int> travels_;  // the micro-groups in which any member sends anything
  int64_t staging_numel_ = 0;
  float* staging_ = nullptr;
  std::array<Pointer, Traffic::kLegs> legs_;
  std::vector<Needs> factorisations_;
};

}  // namespace

void schedule_hosted(MatrixSchedule& schedule, Holdings& holdings, const Optimizer& optimizer) {
  Scheduler(schedule, holdings, optimizer).run();
}

}  // namespace canzona
