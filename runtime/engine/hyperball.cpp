#include "runtime/engine/hyperball.h"

#include "runtime/engine/tiling.h"

namespace canzona {

void Hyperball::add(int place, const ShardPiece& piece, int64_t at, Pointer direction, int64_t stride,
                    bool counts) {
  add_tiles(tiles_[{!counts, place}], direction, stride, at, piece.shard_cols, piece.at.rows, piece.at.cols,
            piece.matrix->tensor(), place);
}

void Hyperball::prepare() {
  std::vector<ApplyTile> all;
  for (const auto& [key, tiles] : std::exchange(tiles_, {})) {
    all.insert(all.end(), tiles.begin(), tiles.end());
    if (key.first) continue;
    balls_.at(key.second).first_tile = std::exchange(counted_, std::ssize(all));
    balls_.at(key.second).tiles = std::ssize(tiles);
  }
  std::vector<Ball> balls;
  balls.reserve(balls_.size());
  for (const auto& [place, ball] : balls_) balls.push_back(ball);
  all_ = session_.upload(all);
  device_balls_ = session_.upload(balls);
  tile_sums_ = session_.allocate<double>(3 * counted_, Session::Use::kScratch);
  const int64_t sums = Ball::kSums * device_balls_.count;
  totals_ = session_.prepare_sum(
      session_.allocate<double>(sums * session_.groups().size(CANZONA_TENSOR), Session::Use::kScratch), sums,
      "sums of hyperball");
}

void Hyperball::find_factors(const Controls& controls, BallFactors* factors) const {
  if (totals_.gather == nullptr) return;
  Device& device = session_.device();
  device.launch(BallTileSums{{all_.first, counted_}, controls.tensors().memory, tile_sums_});
  device.launch(BallSums{device_balls_, tile_sums_, counted_, totals_.add.mine});
  session_.start(*totals_.gather);
  session_.await(*totals_.gather);
  device.launch(totals_.add);
  device.launch(BallControls{device_balls_, totals_.add.mine, controls.device(), factors});
}

}  // namespace canzona
