#include "runtime/dry/passes.h"

#include "schemas/support/error.h"

namespace canzona::dry {
namespace {

int64_t elements_in(const Sweep& sweep) { return sweep.rows * sweep.cols * sweep.batch; }
int64_t bytes_in(const View& view) { return elements_in(view.sweep()) * bytes_of(view.data.type); }
/// Master weights and parameters are both read and written.
int64_t update_bytes(const Weights& weights) {
  return (weights.master != nullptr ? 8 : 0) + (weights.parameters != nullptr ? 4 : 0);
}

struct Counter {
  DryMemory& memory;

  template <class Tile, class Bytes>
  int64_t sum(Tiles<Tile> tiles, const Bytes& bytes) const {
    int64_t total = 0;
    for (const Tile& tile : memory.items(tiles)) total += bytes(tile);
    return total;
  }

  int64_t weight_bytes(const TensorMemory* table, int tensor) const {
    return update_bytes(memory.items(table + tensor, 1)[0].weights);
  }

  int64_t gradient_bytes(const TensorMemory* table, int tensor) const {
    return memory.items(table + tensor, 1)[0].is_bf16 != 0 ? 2 : 4;
  }

  Pass operator()(const SumSquares& k) const {
    return {"SumSquares",
            sum(k.tiles, [&](const OwnedTile& t) { return gradient_bytes(k.memory, t.tensor) * t.count; })};
  }
  Pass operator()(const AddSlices& k) const {
    return {"AddSlices", (k.members * bytes_of(k.from.type) + bytes_of(k.to.type)) * k.count};
  }
  Pass operator()(const CopyTiles& k) const {
    return {"CopyTiles", sum(k.tiles, [&](const CopyTile& t) {
              const bool stays = t.from.address == t.to.address && k.controls == nullptr && k.gain == 1;
              return stays ? 0 : (bytes_of(t.from.type) + bytes_of(t.to.type)) * t.rows * t.cols;
            })};
  }
  Pass operator()(const ApplyDirections& k) const {
    return {"ApplyDirections", sum(k.tiles, [&](const ApplyTile& t) {
              return (bytes_of(t.from.type) + weight_bytes(k.tensors.memory, t.tensor)) * t.rows * t.cols;
            })};
  }
  Pass operator()(const AdamW& k) const {
    return {"AdamW", sum(k.tiles, [&](const OwnedTile& t) {
              return (16 + gradient_bytes(k.tensors.memory, t.tensor) +
                      weight_bytes(k.tensors.memory, t.tensor)) *
                     t.count;
            })};
  }
  Pass operator()(const BallTileSums& k) const {
    // Each of its three sums reads the direction and the weights.
    return {"BallTileSums", sum(k.tiles, [&](const ApplyTile& t) {
              return 3 * (bytes_of(t.from.type) + weight_bytes(k.memory, t.tensor) / 2) * t.rows * t.cols;
            })};
  }
  Pass operator()(const SumRuns& /*k*/) const { return {"SumRuns", 0}; }
  Pass operator()(const SumSlices& /*k*/) const { return {"SumSlices", 0}; }
  Pass operator()(const WriteWords& /*k*/) const { return {"WriteWords", 0}; }
  Pass operator()(const ExpandBits& /*k*/) const { return {"ExpandBits", 0}; }
  Pass operator()(const Decide& /*k*/) const { return {"Decide", 0}; }
  Pass operator()(const BallSums& /*k*/) const { return {"BallSums", 0}; }
  Pass operator()(const BallControls& /*k*/) const { return {"BallControls", 0}; }

  Pass operator()(const Combine& k) const {
    return {"Combine", bytes_in(k.from) + (k.beta != 0 ? 2 : 1) * bytes_in(k.to)};
  }
  Pass operator()(const AddToDiagonal& k) const {
    return {"AddToDiagonal", 2 * bytes_in(k.matrix) / k.matrix.cols};
  }
  Pass operator()(const Mirror& k) const {
    return {"Mirror", (k.addend != nullptr ? 2 : 1) * bytes_in(k.matrix)};
  }
  Pass operator()(const MoveTriangle& k) const {
    return {"MoveTriangle",
            packed_row(k.square.rows) * (bytes_of(k.square.data.type) + bytes_of(k.packed.type))};
  }
  Pass operator()(const SpreadTriangle& k) const {
    return {"SpreadTriangle", packed_row(k.square.rows) * bytes_of(k.packed.type) + bytes_in(k.square)};
  }
  Pass operator()(const ListTiles& /*k*/) const { return {"ListTiles", 0}; }
  Pass operator()(const ViewSquares& k) const { return {"ViewSquares", bytes_in(k.matrix)}; }

  Pass operator()(const MuonMomentum& k) const { return {"MuonMomentum", 12 * elements_in(k.sweep)}; }
  Pass operator()(const MuonMixture& k) const {
    return {"MuonMixture", 8 * elements_in(k.batch.sweep()) + bytes_in(k.batch)};
  }
  Pass operator()(const MoveBatch& k) const {
    return {"MoveBatch", 4 * elements_in(k.batch.sweep()) + bytes_in(k.batch)};
  }
  Pass operator()(const RowSquares& k) const { return {"RowSquares", 4 * elements_in(k.sweep)}; }
  Pass operator()(const ColumnSquares& k) const { return {"ColumnSquares", 4 * elements_in(k.sweep)}; }
  Pass operator()(const WeighLines& /*k*/) const { return {"WeighLines", 0}; }
  Pass operator()(const ScaleLines& k) const { return {"ScaleLines", 8 * elements_in(k.sweep)}; }

  Pass operator()(const NormalizeElements& k) const {
    return {"NormalizeElements", 16 * elements_in(k.sweep)};
  }

  Pass operator()(const StartRoots& k) const { return {"StartRoots", 2 * bytes_in(k.to)}; }
  Pass operator()(const FinishRoots& k) const { return {"FinishRoots", 2 * bytes_in(k.to)}; }
  Pass operator()(const WhitenRows& k) const { return {"WhitenRows", 2 * bytes_in(k.matrix)}; }
  Pass operator()(const FlagNotFinite& k) const { return {"FlagNotFinite", bytes_in(k.matrix)}; }
  Pass operator()(const ByStatus& k) const { return {"ByStatus", k.clears ? 0 : 2 * bytes_in(k.to)}; }
  Pass operator()(const Moments& k) const { return {"Moments", 6 * bytes_in(k.out)}; }
  Pass operator()(const MatchNorm& k) const { return {"MatchNorm", 2 * bytes_in(k.matrix)}; }
  Pass operator()(const WeighEigenvectors& k) const { return {"WeighEigenvectors", 2 * bytes_in(k.vectors)}; }
  Pass operator()(const RowDots& k) const { return {"RowDots", 2 * bytes_in(k.a)}; }
  Pass operator()(const RankKeys& /*k*/) const { return {"RankKeys", 0}; }
  Pass operator()(const Permute& k) const { return {"Permute", 2 * bytes_in(k.from)}; }

  /// The others serve checkpoints, failures, and tensors in place.
  template <class Other>
  Pass operator()(const Other& /*k*/) const {
    fail(Fault::kDevice, "a dry run cannot count a kernel of this step");
  }
};

}  // namespace

Pass pass_of(const Kernel& kernel, DryMemory& memory) { return std::visit(Counter{memory}, kernel); }

}  // namespace canzona::dry
