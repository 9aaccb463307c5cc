// Shared matrices: their shards stay where they are, and the ranks exchange what the optimizer's stages ask
// for.

#include <algorithm>
#include <map>

#include "runtime/device/arena.h"
#include "runtime/engine/matrix_schedule.h"

namespace canzona {
namespace {

/// A shared matrix, and the rectangles of it that this rank holds. They lie one after another along the cut.
struct SharedJob {
  struct Piece {
    ShardPiece source;
    int64_t row, col;  // in the shard of the matrix
  };
  const LocalMatrix* matrix;
  int host;  // index in the host group
  Shard shard;
  std::vector<Piece> pieces;
};
using Jobs = std::vector<SharedJob>;

class SharedScheduler {
 public:
  SharedScheduler(MatrixSchedule& schedule, Holdings& holdings, const Optimizer& optimizer)
      : schedule_(schedule),
        holdings_(holdings),
        session_(holdings.session),
        layout_(holdings.layout),
        optimizer_(optimizer),
        traits_(session_.device().traits()),
        me_(layout_.groups.index[CANZONA_TENSOR]),
        members_(layout_.groups.size(CANZONA_TENSOR)) {}

  void run() {
    std::vector<std::vector<Jobs>> rounds = collect_waves();
    // Each round is done with the memory in turn. In several pieces, it finds room more easily.
    std::vector<int64_t> most;
    for (std::vector<Jobs>& waves : rounds) {
      most.resize(std::max(most.size(), waves.size()));
      for (size_t w = 0; w < waves.size(); ++w) {
        Arena measure(nullptr);
        lay_out(waves[w], measure);
        most[w] = std::max(most[w], measure.used());
      }
    }
    std::vector<char*> pools;
    pools.reserve(most.size());
    for (const int64_t bytes : most) pools.push_back(session_.allocate<char>(bytes, Session::Use::kWork));
    for (size_t k = 0; k < rounds.size(); ++k) {
      for (Jobs& jobs : rounds[k]) {
        std::vector<Wave>& waves = schedule_.rounds[k].waves;
        Arena arena(pools[waves.size()]);
        waves.push_back(make_wave(jobs, lay_out(jobs, arena), fmt::format("wave {}.{}", k, waves.size())));
      }
    }
  }

 private:
  /// One collective's buffer.
  struct Buffer {
    Exchange exchange;
    char* data;
    std::vector<int64_t> counts;  // for each member
  };

  int group_of(const SharedJob& job) const { return holdings_.controls.group_of(job.matrix->tensor()); }
  const Settings& settings_of(const SharedJob& job) const {
    return holdings_.controls.settings(group_of(job));
  }

  SharedJob make_job(const LocalMatrix& matrix) const {
    const PlannedMatrix& m = matrix.planned;
    const ShardedTensor sharded = layout_.sharded(matrix.tensor());
    const int host = m.task.gpu - (layout_.rank() - me_);
    SharedJob job{
        &matrix, host, {m.matrix.rows, m.matrix.cols, sharded.cut_axis(), 0, m.task.runs, host == me_}};
    const Region held = sharded.shard_region(me_);
    const bool by_rows = job.shard.cut == Axis::kRows;
    std::map<int64_t, int64_t> starts;  // of each run along the cut: in the matrix, and in the shard of it
    for (const Overlap& at : overlaps(held, sharded.matrix_region(m.matrix))) {
      const auto [start, fresh] = starts.try_emplace(by_rows ? at.b_row : at.b_col, job.shard.length);
      if (fresh) job.shard.length += by_rows ? at.rows : at.cols;
      job.pieces.push_back({{&matrix, at, total_size(held.cols)},
                            by_rows ? start->second : at.b_row,
                            by_rows ? at.b_col : start->second});
    }
    return job;
  }

  std::vector<std::vector<Jobs>> collect_waves() const {
    std::vector<Jobs> by_round(schedule_.rounds.size());
    for (const LocalMatrix& matrix : layout_.matrices) {
      if (!matrix.planned.task.shared()) continue;
      if (optimizer_.stages() == nullptr)
        reject("the plan shares matrices, which this optimizer cannot; plan with --share never");
      by_round[matrix.planned.task.micro_group].push_back(make_job(matrix));
    }
    std::vector<std::vector<Jobs>> rounds;
    for (Jobs& jobs : by_round) {
      std::vector<WaveMember> members;
      for (const SharedJob& job : jobs)
        members.push_back({group_of(job), job.shard.runs, job.shard.rows, job.shard.cols});
      std::vector<Jobs>& waves = rounds.emplace_back();
      for (const std::vector<int>& indices : deal_waves(members)) {
        Jobs& wave = waves.emplace_back();
        for (const int index : indices) wave.push_back(std::move(jobs[index]));
      }
    }
    return rounds;
  }

  /// The gradient, if the shard lies there in one piece and may be updated there.
  float* workplace(const SharedJob& job) const {
    std::vector<Overlap> parts;
    parts.reserve(job.pieces.size());
    for (const SharedJob::Piece& piece : job.pieces) parts.push_back(piece.source.at);
    if (parts.empty() || !lie_in_one_piece(parts, job.pieces[0].source.shard_cols, job.shard.own_cols()))
      return nullptr;
    return holdings_.workplace(job.pieces[0].source);
  }

  /// Gives each shard its memory and its ports. The matrices of one host lie together in its slice, and a sum
  /// has a slice with all matrices for each member.
  std::vector<Buffer> lay_out(Jobs& jobs, Arena& arena) {
    const Stages& stages = *optimizer_.stages();
    std::vector<std::vector<Exchange>> exchanges;
    for (SharedJob& job : jobs) {
      Shard& shard = job.shard;
      shard.directions = room_for_directions(arena, optimizer_.direction_type(settings_of(job), traits_),
                                             shard.own_rows(), shard.own_cols(), 1);
      const Stages::Memory memory = stages.memory(shard, settings_of(job), traits_);
      schedule_.scratch_bytes = std::max(schedule_.scratch_bytes, memory.scratch_bytes);
      shard.memory = arena.bytes(memory.own_bytes);
      shard.ref.data = workplace(job);
      if (shard.ref.data == nullptr)
        shard.ref.data = arena.matrices(shard.own_rows(), shard.own_cols()).floats();
      shard.ports.clear();
      exchanges.push_back(stages.exchanges(shard, settings_of(job), traits_));
    }
    std::vector<Buffer> buffers;
    for (size_t e = 0; e < exchanges[0].size(); ++e) {
      Buffer& buffer = buffers.emplace_back(Buffer{exchanges[0][e], nullptr, std::vector<int64_t>(members_)});
      const bool sum = buffer.exchange.kind == Exchange::kSum;
      const int64_t width = sum ? 8 : bytes_of(buffer.exchange.type);
      std::vector<int64_t> offsets;
      for (size_t j = 0; j < jobs.size(); ++j) {
        int64_t& count = buffer.counts[sum ? me_ : jobs[j].host];
        offsets.push_back(std::exchange(count, count + round_up(exchanges[j][e].count, kSliceAlignment)));
      }
      if (sum) buffer.counts.assign(members_, int64_t{buffer.counts[me_]});
      std::vector<int64_t> starts(members_ + 1);
      std::partial_sum(buffer.counts.begin(), buffer.counts.end(), starts.begin() + 1);
      buffer.data = static_cast<char*>(arena.bytes(starts.back() * width));
      for (size_t j = 0; j < jobs.size() && buffer.data != nullptr; ++j)
        jobs[j].shard.ports.push_back(buffer.data + (starts[sum ? me_ : jobs[j].host] + offsets[j]) * width);
    }
    return buffers;
  }

  /// An array that is constant along the cut is whole on every rank. The others are cut as the matrix is.
  void add_state(SharedJob& job) const {
    const Shard& shard = job.shard;
    const std::vector<StateField> own = optimizer_.state(shard.rows, shard.cols, settings_of(job));
    const auto rows_of = [&](const StateField& f) {
      return f.constant_along == Axis::kRows ? 1 : shard.own_rows();
    };
    const auto cols_of = [&](const StateField& f) {
      return f.constant_along == Axis::kCols ? 1 : shard.own_cols();
    };
    int64_t floats = 0;
    for (const StateField& field : own) floats += rows_of(field) * cols_of(field);
    float* data = job.shard.ref.state = session_.allocate<float>(floats, holdings_.state_use);
    for (const StateField& field : own) {
      const StateEntry whole{job.matrix->tensor(),
                             job.matrix->field(field.name),
                             field.rows,
                             field.cols,
                             0,
                             0,
                             field.rows,
                             field.cols,
                             data,
                             cols_of(field),
                             field.rows,
                             !shard.is_host};
      data += rows_of(field) * cols_of(field);
      if (field.constant_along == shard.cut) {
        holdings_.state.push_back(whole);
        continue;
      }
      for (const SharedJob::Piece& piece : job.pieces) {
        const Overlap& at = piece.source.at;
        if ((field.constant_along == Axis::kRows && at.b_row > 0) ||
            (field.constant_along == Axis::kCols && at.b_col > 0))
          continue;
        StateEntry& entry = holdings_.state.emplace_back(whole);
        entry.row = at.b_row;
        entry.col = at.b_col;
        entry.rows = std::min(at.rows, field.rows);
        entry.cols = std::min(at.cols, field.cols);
        entry.data += piece.row * entry.stride + piece.col;
        entry.duplicate = false;
      }
    }
    if (shard.is_host) holdings_.add_host_state(*job.matrix);
  }

  Wave::Link connect(const Buffer& buffer, const std::string& label) {
    const Exchange& exchange = buffer.exchange;
    if (exchange.kind == Exchange::kSum) {
      const GroupSum sum =
          session_.prepare_sum(reinterpret_cast<double*>(buffer.data), buffer.counts[0], "sums of " + label);
      return {sum.gather, sum.add};
    }
    const bool to_host = exchange.kind == Exchange::kToHost;
    return {&session_.prepare(to_host ? CANZONA_REDUCE_SCATTER : CANZONA_ALL_GATHER, CANZONA_TENSOR,
                              transport_dtype(exchange.type), buffer.data, buffer.counts,
                              (to_host ? "reduce of " : "broadcast of ") + label)};
  }

  Wave make_wave(Jobs& jobs, const std::vector<Buffer>& buffers, std::string label) {
    Wave wave{.label = std::move(label), .group = group_of(jobs[0])};
    PassDraft unpack;
    std::vector<MatrixRef> refs;
    for (SharedJob& job : jobs) {
      add_state(job);
      job.shard.ref.control = holdings_.controls.device() + job.matrix->tensor();
      refs.push_back(job.shard.ref);
      const View input = View::dense({job.shard.ref.data}, job.shard.own_rows(), job.shard.own_cols());
      const View direction = job.shard.directions.data.type == Scalar::kFp32 ? input : job.shard.directions;
      const bool is_ready = workplace(job) != nullptr && optimizer_.scales_gradients();
      PassDraft delivery;
      for (const auto& [source, row, col] : job.pieces) {
        if (!is_ready) holdings_.load(unpack, source, input.row(0, row) + col, input.stride);
        holdings_.deliver(delivery, source, direction.row(0, row) + col, direction.stride);
      }
      wave.deliveries.push_back(delivery.upload(session_));
    }
    const MatrixRef* device_ref = session_.upload(refs).first;
    for (const SharedJob& job : jobs) wave.shards.emplace_back(job.shard).device_ref = device_ref++;
    wave.unpack = unpack.upload(session_);
    const Settings& settings = settings_of(jobs[0]);
    schedule_.shared_terms +=
        fmt::format("{} in {} stages", jobs.size(),
                    optimizer_.stages()->outline(wave.shards[0], settings, traits_).stages);
    for (const Buffer& buffer : buffers) {
      wave.links.push_back(connect(buffer, wave.label));
      schedule_.shared_terms +=
          fmt::format(" {}:{}", static_cast<int>(buffer.exchange.type), buffer.counts[0]);
    }
    return wave;
  }

  MatrixSchedule& schedule_;
  Holdings& holdings_;
  Session& session_;
  const RankLayout& layout_;
  const Optimizer& optimizer_;
  DeviceTraits traits_;
  int me_;
  int members_;
};

}  // namespace

void schedule_shared(MatrixSchedule& schedule, Holdings& holdings, const Optimizer& optimizer) {
  SharedScheduler(schedule, holdings, optimizer).run();
}

}  // namespace canzona
