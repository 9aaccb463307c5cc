#include "runtime/engine/matrix_schedule.h"

namespace canzona {
namespace {

/// Carries out what play_rounds() asks for.
class Pipeline {
 public:
  Pipeline(MatrixSchedule& schedule, Holdings& holdings, const Optimizer& optimizer)
      : schedule_(schedule),
        rounds_(schedule.rounds),
        holdings_(holdings),
        session_(holdings.session),
        device_(session_.device()),
        controls_(holdings.controls),
        optimizer_(optimizer),
        warn_([&session = session_](std::string message) { session.warn(std::move(message)); }) {}

  void run() {
    for (Round& round : rounds_) {
      for (Wave& wave : round.waves)
        wave.outline =
            optimizer_.stages()->outline(wave.shards[0], controls_.settings(wave.group), device_.traits());
    }
    play_rounds(*this, count_of(rounds_));
  }

  int waves(int k) const { return count_of(rounds_[k].waves); }
  Outline outline(int k, int w) const { return rounds_[k].waves[w].outline; }

  void compute(int k, int w, int stage) {
    Wave& wave = rounds_[k].waves[w];
    {
      const Phase phase(device_, "update", wave.label.c_str());
      if (stage == 0) take_gradients(wave.unpack);
      for (const Shard& shard : wave.shards) {
        const int exchange = optimizer_.stages()->run(stage, shard, context(wave.group));
        wave.unsent = exchange == Stages::kNoExchange ? nullptr : &wave.links[exchange];
      }
    }
    if (stage + 1 < wave.outline.stages) return;
    const Phase phase(device_, "apply", wave.label.c_str());
    for (size_t i = 0; i < wave.shards.size(); ++i)
      move(wave.deliveries[i], gain(wave.shards[i].rows, wave.shards[i].cols, wave.group));
  }

  void send(int k, int w) {
    Wave& wave = rounds_[k].waves[w];
    if (wave.unsent == nullptr) return;
    wave.awaited = std::exchange(wave.unsent, nullptr);
    session_.start(*wave.awaited->transfer);
  }

  void receive(int k, int w) {
    if (const Wave::Link* link = std::exchange(rounds_[k].waves[w].awaited, nullptr)) {
      session_.await(*link->transfer);
      device_.launch(link->add);
    }
  }

  // Each of the four exchange buffers is free again by the time the next round needs it: a gather starts only
  // after the last one has been unpacked, and a scatter only after the last one has been applied.
  void start_gather(int k) {
    const Phase phase(device_, "pack", rounds_[k].label.c_str());
    move(rounds_[k].pack);
    session_.start(*rounds_[k].gather);
  }

  void update_hosted(int k) {
    const Round& round = rounds_[k];
    session_.await(*round.gather);
    {
      const Phase phase(device_, "pack", round.label.c_str());
      take_gradients(round.unpack);
    }
    if (k + 1 < count_of(rounds_)) start_gather(k + 1);
    for (const Batch& batch : round.batches) {
      const Phase phase(device_, "update", batch.label.c_str());
      optimizer_.update(batch, context(batch.group));
    }
  }

  void start_scatter(int k) {
    const Round& round = rounds_[k];
    holdings_.delivered_until(round.micro_group);
    const Phase phase(device_, "apply", round.label.c_str());
    const auto move_directions = [&](const std::vector<Pass>& passes) {
      for (size_t i = 0; i < passes.size(); ++i)
        move(passes[i], gain(round.batches[i].rows, round.batches[i].cols, round.batches[i].group));
    };
    move_directions(round.repacks);
    session_.start(*round.scatter);
    move_directions(round.hosted);
  }

  void finish_scatter(int k) {
    session_.await(*rounds_[k].scatter);
    const Phase phase(device_, "apply", rounds_[k].label.c_str());
    move(rounds_[k].received);
  }

 private:
  Context context(int group) const { return {device_, controls_.settings(group), schedule_.scratch, warn_}; }
  float gain(int64_t rows, int64_t cols, int group) const {
    return optimizer_.direction_gain(rows, cols, controls_.settings(group), device_.traits());
  }

  void move(const Pass& pass, float gain = 1, const TensorControl* scales = nullptr) {
    device_.launch(CopyTiles{pass.copy, scales, gain});
    holdings_.take_in(pass.intake);
    device_.launch(ApplyDirections{pass.apply, controls_.tensors(), nullptr, gain});
  }
  void take_gradients(const Pass& pass) {
    move(pass, 1, optimizer_.scales_gradients() ? nullptr : controls_.device());
  }

  MatrixSchedule& schedule_;
  std::vector<Round>& rounds_;
  Holdings& holdings_;
  Session& session_;
  Device& device_;
  const Controls& controls_;
  const Optimizer& optimizer_;
  std::function<void(std::string)> warn_;
};

}  // namespace

void schedule_matrices(MatrixSchedule& schedule, Holdings& holdings, const Optimizer& optimizer) {
  schedule_hosted(schedule, holdings, optimizer);
  schedule_shared(schedule, holdings, optimizer);
  Session& session = holdings.session;
  schedule.scratch = session.allocate_bytes(schedule.scratch_bytes, Session::Use::kWork);

  // Tiles and transfers follow a loan by themselves. These are the other addresses that the host reads.
  const auto follow = [&](auto&... addresses) { (session.follow(addresses), ...); };
  follow(schedule.scratch);
  for (Round& round : schedule.rounds) {
    for (Batch& batch : round.batches) {
      follow(batch.directions.data.address);
      for (HostedMatrix& matrix : batch.matrices) follow(matrix.ref.data, matrix.ref.state);
    }
    for (Wave& wave : round.waves) {
      for (Wave::Link& link : wave.links) follow(link.add.slices, link.add.mine);
      for (Shard& shard : wave.shards) {
        follow(shard.ref.data, shard.ref.state, shard.memory, shard.directions.data.address);
        for (void*& port : shard.ports) follow(port);
      }
    }
  }
}

void update_matrices(MatrixSchedule& schedule, Holdings& holdings, Controls& controls,
                     const Optimizer& optimizer) {
  if (schedule.rounds.empty()) return;
  if (optimizer.reads_controls()) controls.download();
  Pipeline(schedule, holdings, optimizer).run();
}

}  // namespace canzona
