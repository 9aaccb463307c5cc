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
    std::vector<std::vector<const Job*>> batches;
    for (auto first = hosted.begin(); first != hosted.end();) {
      const auto last = std::find_if(first, hosted.end(),
                                     [&](const Job* job) { return batch_key(*job) != batch_key(**first); });
      const Matrix& matrix = (*first)->matrix();
      const int size =
          batch_size(session_.device().traits(), matrix.rows, matrix.cols, static_cast<int>(last - first));
      while (first != last) {
        const auto end = first + std::min<std::ptrdiff_t>(size, last - first);
        batches.emplace_back(std::exchange(first, end), end);
      }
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

  /// The gradient, if the whole matrix lies there in one piece and may be updated there.
  float* workplace(const Job& job) const {
    std::vector<Overlap> parts;
    int64_t rows = 0;
    for (const Piece& piece : job.pieces) {
      if (piece.holder == me_) rows += parts.emplace_back(piece.at).rows;
    }
    if (rows != job.matrix().rows || !lie_in_one_piece(parts, job.shard_cols, job.matrix().cols))
      return nullptr;
    return holdings_.workplace({job.source, parts[0], job.shard_cols});
  }

  View directions_of(const std::vector<const Job*>& batch, Arena& arena) const {
    const auto [group, rows, cols] = batch_key(*batch[0]);
    return room_for_directions(
        arena, optimizer_.direction_type(controls_.settings(group), session_.device().traits()), rows, cols,
        count_of(batch));
  }

  /// Both ends of an exchange meet its pieces in the plan's order, so they compute the same offsets.
  Traffic lay_out(std::vector<Job>& jobs) {
    Traffic traffic;
    traffic.counts.fill(std::vector<int64_t>(members_));
    int64_t staged = 0;
    for (Job& job : jobs) {
      const bool hosting = job.host == me_;
      if (hosting && workplace(job) == nullptr)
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
    Arena directions(nullptr);
    for (const std::vector<const Job*>& batch : batch_up(jobs)) directions_of(batch, directions);
    direction_bytes_ = std::max(direction_bytes_, directions.used());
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
    directions_ = session_.allocate_bytes(direction_bytes_, Session::Use::kWork);
  }

  static ShardPiece in_shard(const Job& job, const Piece& piece) {
    return {job.source, piece.at, job.shard_cols};
  }
  float* hosted_data(const Job& job) const {
    return job.staging_offset >= 0 ? staging_ + job.staging_offset : workplace(job);
  }

  /// A round's passes while they are drawn up. `starts` says where each peer's slices begin.
  struct Drafts {
    Traffic starts;
    PassDraft pack, unpack, received;
  };

  Pointer on_wire(const Drafts& drafts, Traffic::Leg leg, int peer, int64_t offset) const {
    return legs_[leg] + (drafts.starts.counts[leg][peer] + offset);
  }

  void add_held(Drafts& drafts, const Job& job) {
    for (const Piece& piece : job.pieces) {
      if (!piece.is_copy)
        holdings_.load(drafts.pack, in_shard(job, piece),
                       on_wire(drafts, Traffic::kShardsOut, job.host, piece.gather_offset), piece.at.cols);
      holdings_.deliver(drafts.received, in_shard(job, piece),
                        on_wire(drafts, Traffic::kDirectionsIn, job.host, piece.scatter_offset),
                        piece.at.cols);
    }
  }

  void add_hosted(Drafts& drafts, const Job& job, const View& direction, PassDraft& repack,
                  PassDraft& hosted) {
    const int64_t width = job.matrix().cols;
    const Pointer matrix{hosted_data(job)};
    for (const Piece& piece : job.pieces) {
      const Overlap& at = piece.at;
      const Pointer in_matrix = matrix + (at.b_row * width + at.b_col);
      const Pointer in_direction = direction.row(0, at.b_row) + at.b_col;
      if (piece.holder != me_) {
        if (!piece.is_copy)
          add_tiles(drafts.unpack.copy,
                    on_wire(drafts, Traffic::kShardsIn, piece.holder, piece.gather_offset), at.cols,
                    in_matrix, width, at.rows, at.cols, job.tensor);
        add_tiles(repack.copy, in_direction, direction.stride,
                  on_wire(drafts, Traffic::kDirectionsOut, piece.holder, piece.scatter_offset), at.cols,
                  at.rows, at.cols, job.tensor);
        continue;
      }
      if (job.staging_offset >= 0 || !optimizer_.scales_gradients())
        holdings_.load(drafts.unpack, in_shard(job, piece), in_matrix, width);
      // The host's copy of a replicated matrix must get the very values that the others receive, rounding
      // and all.
      const auto other = std::ranges::find_if(job.pieces, [&](const Piece& p) {
        return p.holder != me_ && p.at.b_row == at.b_row && p.at.b_col == at.b_col;
      });
      if (other == job.pieces.end()) {
        holdings_.deliver(hosted, in_shard(job, piece), in_direction, direction.stride);
      } else {
        holdings_.deliver(drafts.received, in_shard(job, piece),
                          on_wire(drafts, Traffic::kDirectionsOut, other->holder, other->scatter_offset),
                          at.cols);
      }
    }
  }

  void build_round(const std::vector<Job>& jobs, const Traffic& traffic) {
    Drafts drafts{traffic};
    for (std::vector<int64_t>& counts : drafts.starts.counts)
      std::exclusive_scan(counts.begin(), counts.end(), counts.begin(), int64_t{0});
    Round round{
        .label = fmt::format("micro-group {}", schedule_.rounds.size()),
        .micro_group = members_ > 1 ? count_of(schedule_.rounds) : jobs[0].source->planned.task.micro_group};
    for (const Job& job : jobs) {
      if (job.host != me_) add_held(drafts, job);
    }
    Arena directions(directions_);
    for (const std::vector<const Job*>& members : batch_up(jobs)) {
      const Batch& batch =
          round.batches.emplace_back(make_batch(members, directions_of(members, directions)));
      PassDraft repack, hosted;
      for (int i = 0; i < count_of(members); ++i) {
        const View in_place = View::dense({batch.matrices[i].ref.data}, batch.rows, batch.cols);
        add_hosted(drafts, *members[i], batch.directions.rows > 0 ? batch.directions.some(i, 1) : in_place,
                   repack, hosted);
      }
      round.repacks.push_back(repack.upload(session_));
      round.hosted.push_back(hosted.upload(session_));
    }
    round.pack = drafts.pack.upload(session_);
    round.unpack = drafts.unpack.upload(session_);
    round.received = drafts.received.upload(session_);
    const auto exchange = [&](std::string_view what, Traffic::Leg out, Traffic::Leg in) {
      return &session_.prepare(CANZONA_ALL_TO_ALL, CANZONA_TENSOR, transport_dtype(wire_), legs_[out].address,
                               traffic.counts[out], fmt::format("{} of {}", what, round.label),
                               legs_[in].address, traffic.counts[in]);
    };
    round.gather = exchange("gather", Traffic::kShardsOut, Traffic::kShardsIn);
    round.scatter = exchange("scatter", Traffic::kDirectionsOut, Traffic::kDirectionsIn);
    round.gather->needed = round.scatter->needed = travels_.contains(count_of(schedule_.rounds));
    schedule_.rounds.push_back(std::move(round));
  }

  /// Returns the end of the matrix's state.
  float* list_state(const LocalMatrix& matrix, const std::vector<StateField>& fields, float* data) {
    const Matrix& piece = matrix.planned.matrix;
    const ShardedTensor sharded = layout_.sharded(matrix.tensor());
    const Overlap corner = piece.tile < 0 ? Overlap{}
                                          : overlaps(sharded.matrix_region(piece),
                                                     sharded.matrix_region(sharded.untiled(piece)))[0];
    for (const StateField& field : fields) {
      StateEntry entry{matrix.tensor(), field.name, field.rows, field.cols, 0,         0,
                       field.rows,      field.cols, data,       field.cols, field.rows};
      data += field.rows * field.cols;
      if (field.place == StateField::kByElement) {
        list_by_element(layout_, matrix, std::move(entry), holdings_.state);
      } else {
        holdings_.state.emplace_back(entry).field =
            matrix.field(field.stored_name(corner.b_row, corner.b_col));
      }
    }
    return data;
  }

  Batch make_batch(const std::vector<const Job*>& jobs, const View& directions) {
    const auto [group, rows, cols] = batch_key(*jobs[0]);
    Batch batch{rows, cols, group, fmt::format("{} of {} x {}", jobs.size(), rows, cols)};
    batch.directions = directions;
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
      state = list_state(*job->source, fields, state);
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
  int64_t direction_bytes_ = 0;
  void* directions_ = nullptr;
  std::array<Pointer, Traffic::kLegs> legs_;
  std::vector<Needs> factorisations_;
};

}  // namespace

void schedule_hosted(MatrixSchedule& schedule, Holdings& holdings, const Optimizer& optimizer) {
  Scheduler(schedule, holdings, optimizer).run();
}

}  // namespace canzona
