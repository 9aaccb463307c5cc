#pragma once

#include <deque>

#include "runtime/engine/hyperball.h"
#include "runtime/in_place/held_matrices.h"

namespace canzona {

/// Takes each micro-group's directions from the replica that made them to all, which apply the same bits.
/// They wait in an outbox, and go in chunks within the micro-group cap, however many replicas there are.
class Spread {
 public:
  /// `held` and `holdings` must outlive it.
  Spread(const Holdings& holdings, const std::vector<HeldMatrix>& held);

  // For a matrix of this replica, by its number in `held`.
  /// False if its directions can be applied as they arrive.
  bool takes(int matrix) const { return places_[matrix] >= 0; }
  /// The piece's place in the outbox, with no gaps between rows.
  Pointer outbox(int matrix, const Overlap& at) const;
  void add_radius(int matrix, float* radius);
  /// Once all radii are known.
  void prepare();

  /// Sends the micro-groups below this one. The last chunks are left under way.
  void send_until(int micro_group);
  void finish();

 private:
  /// What one replica sends of a micro-group. The tiles' sources are elements of its outbox.
  struct Parcel {
    struct Tile {
      int64_t from, to, from_stride, to_stride;
      int rows, cols, tensor, ball;
    };
    std::vector<Tile> tiles;
    int64_t numel = 0;
  };
  struct Chunk {
    Tiles<CopyTile> fill;
    Transfer* gather;
    Tiles<ApplyTile> apply;
  };
  struct Round {
    Hyperball hyperball;
    std::vector<Parcel> parcels;  // for each replica, until prepare()
    int matrices = 0;
    bool has_balls = false;  // on any replica
    Transfer* factors = nullptr;
    std::vector<Chunk> chunks;
  };
  struct Slices {
    std::vector<Span> ranges, tiles;  // of each replica's parcel
    std::vector<int64_t> counts;
  };

  std::vector<Slices> cut(const Round& round) const;
  Chunk make_chunk(int micro_group, const Slices& slices, Pointer inbox);
  void receive_until(size_t left);

  const Holdings& holdings_;
  Session& session_;
  const std::vector<HeldMatrix>& held_;
  int replica_;
  std::vector<int> places_;                    // of each matrix, in its round
  std::vector<std::vector<int64_t>> offsets_;  // of each of its pieces, in its parcel
  std::deque<Round> rounds_;
  std::array<Pointer, 2> outboxes_;  // which the micro-groups take in turn
  BallFactors* factors_ = nullptr;
  int sent_ = 0;
  std::deque<const Chunk*> under_way_;
};

}  // namespace canzona
