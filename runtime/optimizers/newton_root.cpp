#include "runtime/optimizers/newton_root.h"

namespace canzona {

NewtonRoots::NewtonRoots(Arena& arena, std::array<Pointer, 2> squares, int64_t side, int64_t batch)
    : squares_{squares[0], squares[1], arena.matrices(side, side, batch).data,
               arena.matrices(side, side, batch).data},
      partial_(arena.doubles(side * batch)),
      norms_(arena.doubles(batch)),
      residues_(arena.doubles(batch)) {
  const int64_t across = side / NewtonRoot::kLeastTile;
  lists_ = arena.bytes(int64_t{sizeof(void*)} * ListTiles::kParts * count_of(squares_) * batch * across *
                       (across + 1) / 2);
}

/// All four squares are polynomials in the factor, so they are symmetric, and so are their products.
void NewtonRoots::find(Device& device, const View& factors, float gain, double eps, const View& roots) const {
  static const NewtonRoot kRule;
  const Phase phase(device, "factorisation");
  std::array<View, 4> views;
  for (size_t i = 0; i < views.size(); ++i)
    views[i] = View::dense(squares_[i], factors.rows, factors.rows, factors.batch);
  Arena arena(lists_);
  const TileLists lists(arena, device.traits(), views, NewtonRoot::kLeastTile);
  lists.write(device);
  const Products products{device, false, &lists};
  View m = views[0], x = views[1], t = views[2], spare = views[3];
  const auto multiply_by_t = [&](View& other) {
    products.symmetric(t, other.t(), spare);
    std::swap(other, spare);
  };

  const RootScale scale{norms_, gain, eps, NewtonRoot::kFloor};
  sum_squares(device, factors, partial_, norms_);
  device.launch(StartRoots{factors, m, scale});
  for (int step = 0; step < NewtonRoot::kSteps; ++step) {
    const View linear = step == 0 ? x : t;
    device.launch(Combine{m, linear, kRule.steps[step].b});
    device.launch(AddToDiagonal{linear, kRule.steps[step].a});
    if (step > 0) multiply_by_t(x);
    products.symmetric(linear, linear.t(), spare);
    products.symmetric(spare, spare.t(), t);
    multiply_by_t(m);
  }
  sum_squares(device, m, partial_, residues_);
  products.symmetric_plus({m, m.t(), t, kRule.parabola.c, kRule.parabola.b, false, m}, true);
  device.launch(AddToDiagonal{t, kRule.parabola.a});
  multiply_by_t(x);
  device.launch(FinishRoots{x, roots, factors, scale, residues_});
}

}  // namespace canzona
