#include <algorithm>

#include "runtime/engine/matrix_schedule.h"

namespace canzona {
namespace {

class Pipeline {
 public:
  Pipeline(MatrixSchedule& schedule, Holdings& holdings, const Optimizer& optimizer)
      : schedule_(schedule),
        holdings_(holdings),
        session_(holdings.session),
        device_(session_.device()),
        controls_(holdings.controls),
        optimizer_(optimizer),
        warn_([this](std::string message) { session_.warn(std::move(message)); }) {}

  // A round's waves take their stages in turn. Its hosted matrices are updated once the last cores are on
  // their way, which is when the ranks that had no core would otherwise wait longest.
  void run() {
    std::vector<Round>& rounds = schedule_.rounds;
    start_gather(rounds.front());
    for (size_t k = 0; k < rounds.size(); ++k) {
      Stages::Outline all{1, 0};
      for (Wave& wave : rounds[k].waves) {
        wave.outline =
            optimizer_.stages()->outline(wave.shards[0], controls_.settings(wave.group), device_.traits());
        all = {std::max(all.stages, wave.outline.stages),
               std::max(all.last_on_host, wave.outline.last_on_host)};
      }
      for (int stage = 0; stage < all.stages; ++stage) {
        for (Wave& wave : rounds[k].waves) {
          if (stage < wave.outline.stages) advance(wave, stage);
        }
        if (stage == all.last_on_host) update_hosted(k);
      }
    }
    finish_scatter(rounds.back());
  }

 private:
  Context context(int group) const { return {device_, controls_.settings(group), schedule_.scratch, warn_}; }

  enum Scaling { kAsTheyAre, kToClippedMeans };
  void move(const Pass& pass, Scaling scaling = kAsTheyAre) {
    device_.launch(CopyTiles{pass.copy, scaling == kToClippedMeans ? controls_.device() : nullptr});
    holdings_.take_in(pass.intake);
    device_.launch(ApplyDirections{pass.apply, controls_.tensors(), nullptr});
  }

  void advance(Wave& wave, int stage) {
    if (const Wave::Link* link = std::exchange(wave.awaited, nullptr)) {
      session_.await(*link->transfer);
      device_.launch(link->add);
    }
    int exchange = Stages::kNoExchange;
    {
      const Phase phase(device_, "update", wave.label.c_str());
      if (stage == 0) move(wave.unpack, kToClippedMeans);
      for (const Shard& shard : wave.shards)
        exchange = optimizer_.stages()->run(stage, shard, context(wave.group));
    }
    if (exchange != Stages::kNoExchange) {
      wave.awaited = &wave.links[exchange];
      session_.start(*wave.awaited->transfer);
    }
    if (stage + 1 < wave.outline.stages) return;
    const Phase phase(device_, "apply", wave.label.c_str());
    move(wave.delivery);
  }

  // Each of the four exchange buffers is free again by the time the next round needs it: a gather starts only
  // after the last one has been unpacked, and a scatter only after the last one has been applied.
  void update_hosted(size_t k) {
    const std::vector<Round>& rounds = schedule_.rounds;
    const Round& round = rounds[k];
    session_.await(*round.gather);
    {
      const Phase phase(device_, "pack", round.label.c_str());
      move(round.unpack, kToClippedMeans);
    }
    if (k + 1 < rounds.size()) start_gather(rounds[k + 1]);
    for (const Batch& batch : round.batches) {
      const Phase phase(device_, "update", batch.label.c_str());
      optimizer_.update(batch, context(batch.group));
    }
    if (k > 0) finish_scatter(rounds[k - 1]);
    holdings_.delivered_until(round.micro_group);
    const Phase phase(device_, "apply", round.label.c_str());
    move(round.repack);
    session_.start(*round.scatter);
    move(round.hosted);
  }

  void start_gather(const Round& round) {
    const Phase phase(device_, "pack", round.label.c_str());
    move(round.pack);
    session_.start(*round.gather);
  }

  void finish_scatter(const Round& round) {
    session_.await(*round.scatter);
    const Phase phase(device_, "apply", round.label.c_str());
    move(round.received);
  }

  MatrixSchedule& schedule_;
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
      for (HostedMatrix& matrix : batch.matrices) follow(matrix.ref.data, matrix.ref.state);
    }
    for (Wave& wave : round.waves) {
      for (Wave::Link& link : wave.links) follow(link.add.slices, link.add.mine);
      for (Shard& shard : wave.shards) {
        follow(shard.ref.data, shard.ref.state, shard.memory);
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
