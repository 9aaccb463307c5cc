#include "runtime/optimizers/newton_schulz.h"

#include <algorithm>

namespace canzona {

Scalar scalar_of(Precision precision) {
  return precision == Precision::kFp32 ? Scalar::kFp32
                                       : (precision == Precision::kBf16 ? Scalar::kBf16 : Scalar::kFp16);
}

NewtonSchulz::NewtonSchulz(Arena& own, Arena& scratch, const DeviceTraits& traits, const Runs& runs,
                           const View& last, const View& spare, bool transposed, bool in_place)
    : runs_(runs),
      x_{last, spare},
      transposed_(transposed),
      in_place_(in_place),
      as_stored_(traits.has_blas && last.data.type == Scalar::kFp32 &&
                 runs.iteration != Iteration::kStandard) {
  const int64_t s = x(0).height();
  const int64_t l = x(0).width();
  const int squares = runs.iteration == Iteration::kGram ? 4 : 2;
  for (int i = 0; i < squares; ++i) squares_[i] = scratch.spaced_matrices(s, s, last.batch, last.data.type);
  panel_ = squares_[0];
  if (const int64_t width = panel_width(s, l); in_place && width > s)
    panel_ =
        scratch.spaced_matrices(transposed ? width : s, transposed ? s : width, last.batch, last.data.type);
  panel_.transposed = transposed;  // as X is read
  if (runs.iteration == Iteration::kStandard) return;
  const std::array views{x(0), x(1), squares_[0], squares_[1], squares_[2], squares_[3]};
  tiles_ = TileLists(own, traits, std::span(views).first(2 + squares));
}

void NewtonSchulz::form_gram(Device& device, int run, bool whole) const {
  const float alpha = 1 / lift();
  if (runs_.iteration == Iteration::kStandard)
    return products(device).general(x(run), x(run).t(), gram(), alpha);
  (products(device).*(whole ? &Products::symmetric : &Products::lower))(x(run), x(run).t(), gram(), alpha, 0);
}

/// All the squares are polynomials in A, so all are symmetric, and may be read in whichever direction is
/// faster. A lone iteration gives a I + b A + c A A, so that applying it takes no copy of X.
View NewtonSchulz::core(Device& device, int run, bool whole) const {
  const auto multiply = [&](const CoreProduct& p) {
    const View& right = squares_[p.right];
    const Gemm gemm{squares_[p.left],
                    as_stored_ ? right : right.t(),
                    squares_[p.to],
                    p.alpha / lift(),
                    p.weight,
                    runs_.tf32,
                    right};
    if (runs_.iteration != Iteration::kStandard)
      return products(device).symmetric_plus(gemm, whole || !p.is_last);
    const Phase phase(device, "product");
    device.gemm(gemm);
  };
  const auto shift = [&](int square, float value) {
    device.launch(AddToDiagonal{squares_[square], value * lift()});
  };
  return squares_[play_core(runs_, run, multiply, shift)];
}

void NewtonSchulz::apply(Device& device, int run, const View& square, float gain) const {
  const View factor = as_stored_ && transposed_ ? square.t() : square;  // the product is then transposed too
  if (!in_place_) return products(device).general(factor, x(run), x(run + 1), gain / lift(), 0);
  const View whole = x(run);
  for (int64_t col = 0; col < whole.width(); col += panel_.width()) {
    const View columns = whole.block(0, col, whole.height(), std::min(panel_.width(), whole.width() - col));
    const View copy = panel_.block(0, 0, columns.height(), columns.width());
    device.launch(Combine{columns, copy});
    products(device).general(factor, copy, columns, gain / lift(), 0);
  }
}

}  // namespace canzona
