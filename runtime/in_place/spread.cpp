#include "runtime/in_place/spread.h"

#include <algorithm>

#include "runtime/engine/tiling.h"

namespace canzona {
namespace {

int64_t sum_of(const std::vector<int64_t>& counts) {
  return std::accumulate(counts.begin(), counts.end(), int64_t{0});
}

}  // namespace

Spread::Spread(const Holdings& holdings, const std::vector<HeldMatrix>& held)
    : holdings_(holdings),
      session_(holdings.session),
      held_(held),
      replica_(session_.groups().index[CANZONA_DATA]),
      places_(held.size(), -1),
      offsets_(held.size()) {
  const int replicas = session_.groups().size(CANZONA_DATA);
  // All replicas must number the matrices alike, and each has its own first.
  std::vector<int> order(held.size());
  std::iota(order.begin(), order.end(), 0);
  std::ranges::stable_sort(order, {}, [&](int m) { return held[m].replica; });
  for (const int m : order) {
    const HeldMatrix& matrix = held[m];
    const bool ball = holdings.is_hyperball(matrix.matrix);
    if (replicas == 1 && !ball) continue;
    while (count_of(rounds_) <= matrix.micro_group())
      rounds_.push_back({Hyperball(session_), std::vector<Parcel>(replicas)});
    Round& round = rounds_[matrix.micro_group()];
    round.has_balls |= ball;
    places_[m] = round.matrices++;
    Parcel& parcel = round.parcels[matrix.replica];
    for (const Overlap& at : matrix.overlaps) {
      offsets_[m].push_back(parcel.numel);
      add_tiles(parcel.tiles, parcel.numel, at.cols, matrix.piece(at).first(), matrix.shard_cols, at.rows,
                at.cols, matrix.matrix.tensor(), ball ? places_[m] : -1);
      parcel.numel += round_up(at.rows * at.cols, kSliceAlignment);
    }
  }
  std::array<int64_t, 2> most{};
  for (size_t k = 0; k < rounds_.size(); ++k)
    most[k % 2] = std::max(most[k % 2], rounds_[k].parcels[replica_].numel);
  for (int i = 0; i < 2; ++i)
    outboxes_[i] = {session_.allocate_bytes(most[i] * bytes_of(holdings.wire), Session::Use::kWork),
                    holdings.wire};
}

Pointer Spread::outbox(int matrix, const Overlap& at) const {
  const std::vector<Overlap>& pieces = held_[matrix].overlaps;
  const auto corner = [](const Overlap& piece) { return std::pair(piece.a_row, piece.a_col); };
  const auto piece = std::ranges::lower_bound(pieces, corner(at), {}, corner) - pieces.begin();
  return outboxes_[held_[matrix].micro_group() % 2] + offsets_[matrix][piece];
}

void Spread::add_radius(int matrix, float* radius) {
  rounds_[held_[matrix].micro_group()].hyperball.add_radius(places_[matrix], radius);
}

/// Every chunk has the same share of each parcel, in whole tiles.
std::vector<Spread::Slices> Spread::cut(const Round& round) const {
  int64_t bytes = 0;
  for (const Parcel& parcel : round.parcels) bytes += parcel.numel * bytes_of(holdings_.wire);
  const int64_t count = ceil_div(bytes, holdings_.layout.plan->options.micro_group_bytes);
  std::vector<Slices> chunks(count);
  for (int64_t c = 0; c < count; ++c) {
    Slices& slices = chunks[c];
    for (const Parcel& parcel : round.parcels) {
      const auto tile_at = [&](int64_t chunk) {
        return std::ranges::lower_bound(parcel.tiles, parcel.numel * chunk / count, {}, &Parcel::Tile::from) -
               parcel.tiles.begin();
      };
      const Span tiles = slices.tiles.emplace_back(Span{tile_at(c), tile_at(c + 1)});
      Span& range = slices.ranges.emplace_back();
      if (tiles.size() > 0) {
        const Parcel::Tile& last = parcel.tiles[tiles.end - 1];
        range = {parcel.tiles[tiles.begin].from / kSliceAlignment * kSliceAlignment,
                 round_up(last.from + int64_t{last.rows} * last.cols, kSliceAlignment)};
      }
      slices.counts.push_back(range.size());
    }
    // Equal slices get a native all-gather, which is worth some padding.
    const int64_t longest = std::ranges::max(slices.counts);
    if (8 * longest * count_of(slices.counts) <= 9 * sum_of(slices.counts))
      std::ranges::fill(slices.counts, longest);
  }
  std::erase_if(chunks, [](const Slices& slices) { return sum_of(slices.counts) == 0; });
  return chunks;
}

Spread::Chunk Spread::make_chunk(int micro_group, const Slices& slices, Pointer inbox) {
  PassDraft draft;
  Pointer slice = inbox;
  for (int replica = 0; replica < count_of(slices.counts); ++replica) {
    const Span range = slices.ranges[replica];
    if (replica == replica_)
      add_tiles(draft.copy, outboxes_[micro_group % 2] + range.begin, 0, slice, 0, 1, range.size(), 0);
    for (int64_t i = slices.tiles[replica].begin; i < slices.tiles[replica].end; ++i) {
      const Parcel::Tile& t = rounds_[micro_group].parcels[replica].tiles[i];
      draft.apply.push_back({slice + (t.from - range.begin), t.to, t.from_stride, t.to_stride, t.rows, t.cols,
                             t.tensor, t.ball});
    }
    slice = slice + slices.counts[replica];
  }
  const Pass pass = draft.upload(session_);
  return {pass.copy,
          &session_.prepare(CANZONA_ALL_GATHER, CANZONA_DATA, transport_dtype(holdings_.wire), inbox.address,
                            slices.counts, fmt::format("directions of micro-group {}", micro_group)),
          pass.apply};
}

void Spread::prepare() {
  for (int m = 0; m < count_of(held_); ++m) {
    const HeldMatrix& matrix = held_[m];
    if (matrix.replica != replica_ || !holdings_.is_hyperball(matrix.matrix)) continue;
    Hyperball& hyperball = rounds_[matrix.micro_group()].hyperball;
    hyperball.enrol(places_[m], matrix.matrix.tensor());
    if (holdings_.layout.is_duplicate(matrix.matrix.tensor())) continue;
    for (const Overlap& at : matrix.overlaps)
      hyperball.add(places_[m], matrix.piece(at), matrix.piece(at).first(), outbox(m, at), at.cols, true);
  }
  std::vector<std::vector<Slices>> cuts;
  std::array<int64_t, 2> most{};
  int chunks = 0;
  int balls = 0;
  for (const Round& round : rounds_) {
    for (const Slices& slices : cuts.emplace_back(cut(round))) {
      most[chunks % 2] = std::max(most[chunks % 2], sum_of(slices.counts));
      ++chunks;
    }
    balls = std::max(balls, round.has_balls ? round.matrices : 0);
  }
  const auto inbox = [&](int i) {
    return Pointer{session_.allocate_bytes(most[i] * bytes_of(holdings_.wire), Session::Use::kWork),
                   holdings_.wire};
  };
  const std::array inboxes{inbox(0), inbox(1)};
  factors_ = session_.allocate<BallFactors>(balls, Session::Use::kScratch);
  chunks = 0;
  for (int k = 0; k < count_of(rounds_); ++k) {
    Round& round = rounds_[k];
    for (const Slices& slices : cuts[k]) round.chunks.push_back(make_chunk(k, slices, inboxes[chunks++ % 2]));
    round.parcels = {};
    if (!round.has_balls) continue;
    round.hyperball.prepare();
    round.factors = &session_.prepare(CANZONA_ALL_REDUCE, CANZONA_DATA, CANZONA_FP32, factors_,
                                      {2 * round.matrices}, "factors of hyperball");
  }
}

void Spread::receive_until(size_t left) {
  for (; under_way_.size() > left; under_way_.pop_front()) {
    session_.await(*under_way_.front()->gather);
    session_.device().launch(
        ApplyDirections{under_way_.front()->apply, holdings_.controls.tensors(), factors_});
  }
}

void Spread::send_until(int micro_group) {
  Device& device = session_.device();
  for (; sent_ < std::min(micro_group, count_of(rounds_)); ++sent_) {
    const Phase phase(device, "gather");
    const Round& round = rounds_[sent_];
    if (round.factors != nullptr) {  // each is zero on all replicas but one, so the sum is exact
      receive_until(0);
      device.zero(factors_, round.matrices * int64_t{sizeof(BallFactors)});
      round.hyperball.find_factors(holdings_.controls, factors_);
      session_.start(*round.factors);
      session_.await(*round.factors);
    }
    for (const Chunk& chunk : round.chunks) {
      receive_until(1);  // there are two inboxes
      device.launch(CopyTiles{chunk.fill, nullptr});
      session_.start(*chunk.gather);
      under_way_.push_back(&chunk);
    }
  }
}

void Spread::finish() {
  send_until(count_of(rounds_));
  receive_until(0);
  sent_ = 0;
}

}  // namespace canzona
