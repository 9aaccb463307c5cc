#include "runtime/engine/delivery.h"

#include "runtime/engine/tiling.h"

namespace canzona {

float* Resources::gradient(const ShardPiece& piece) const {
  const LocalTensor& tensor = layout.tensors[piece.matrix->tensor()];
  return flat.gradient(layout.buckets[tensor.bucket],
                       tensor.offset + piece.at.a_row * piece.shard_cols + piece.at.a_col);
}

void Resources::add_host_state(const LocalMatrix& matrix) const {
  if (!is_hyperball(matrix)) return;
  auto* radius = session.allocate<float>(1, Session::Use::kState);
  state.push_back({matrix.tensor(), matrix.field("radius"), 1, 1, 0, 0, 1, 1, radius, 1, 1});
  hyperball.add_radius(matrix, radius);
}

void DeliveryBuilder::add(const ShardPiece& piece, Pointer from, int64_t from_stride) {
  const Overlap& at = piece.at;
  const int tensor = piece.matrix->tensor();
  const Weights weights = resources_.owned.weights(tensor, at.a_row * piece.shard_cols + at.a_col);
  if (!resources_.is_hyperball(*piece.matrix))
    return add_tiles(apply_, from, from_stride, weights, piece.shard_cols, at.rows, at.cols, tensor);
  const Pointer kept{resources_.gradient(piece)};
  add_tiles(keep_, from, from_stride, kept, piece.shard_cols, at.rows, at.cols, tensor);
  resources_.hyperball.add(piece, kept, weights, !resources_.owned.is_duplicate(tensor));
}

void Hyperball::add(const ShardPiece& piece, Pointer direction, Weights weights, bool counts) {
  const int matrix = index_of(*piece.matrix);  // its controls stand in for its tensor's
  add_tiles(tiles_[{!counts, matrix}], direction, piece.shard_cols, weights, piece.shard_cols, piece.at.rows,
            piece.at.cols, matrix);
}

void Hyperball::prepare() {
  std::vector<Ball> balls;
  balls.reserve(layout_.matrices.size());
  for (const LocalMatrix& matrix : layout_.matrices)
    balls.push_back({0, 0, radii_[index_of(matrix)], matrix.tensor()});
  std::vector<ApplyTile> all;
  for (const auto& [key, tiles] : tiles_) {
    all.insert(all.end(), tiles.begin(), tiles.end());
    if (key.first) continue;
    balls[key.second].first_tile = std::exchange(counted_, std::ssize(all));
    balls[key.second].tiles = std::ssize(tiles);
  }
  constexpr auto kScratch = Session::Use::kScratch;
  all_ = session_.upload(all);
  balls_ = session_.upload(balls);
  tile_sums_ = session_.allocate<double>(3 * counted_, kScratch);
  factors_ = session_.allocate<TensorControl>(balls_.count, kScratch);
  const int64_t sums = Ball::kSums * balls_.count;
  totals_ =
      session_.prepare_sum(session_.allocate<double>(sums * layout_.groups.size(CANZONA_TENSOR), kScratch),
                           sums, "sums of hyperball");
}

void Hyperball::run(const Controls& controls, const OwnedState& owned) const {
  if (totals_.gather == nullptr) return;
  Device& device = session_.device();
  const Phase phase(device, "apply", "hyperball");
  device.launch(SyncWeights{owned.all_tiles(), false});
  device.launch(BallTileSums{{all_.first, counted_}, tile_sums_});
  device.launch(BallSums{balls_, tile_sums_, counted_, totals_.add.mine});
  session_.start(*totals_.gather);
  session_.await(*totals_.gather);
  device.launch(totals_.add);
  device.launch(BallControls{balls_, totals_.add.mine, controls.device(), factors_});
  device.launch(ApplyDirections{all_, factors_});
}

}  // namespace canzona
