#include "runtime/optimizers/newton_schulz.h"

#include <algorithm>

namespace canzona {

Scalar scalar_of(Precision precision) {
  return precision == Precision::kFp32 ? Scalar::kFp32
                                       : (precision == Precision::kBf16 ? Scalar::kBf16 : Scalar::kFp16);
}

NewtonSchulz::NewtonSchulz(Arena& scratch, const Runs& runs, const View& stored, const View& spare,
                           bool transposed, bool in_place)
    : runs_(runs), x_{stored, spare}, transposed_(transposed), in_place_(in_place) {
  const int64_t s = x(0).height();
  const int64_t l = x(0).width();
  for (int i = 0; i < (runs.iteration == Iteration::kGram ? 4 : 2); ++i)
    squares_[i] = scratch.spaced_matrices(s, s, stored.batch, stored.data.type);
  // Panels of s columns are large enough to multiply fast, and fit a spare square.
  constexpr int64_t kLeastPanel = 512;
  panel_ = squares_[0];
  if (in_place && s < kLeastPanel && l > s) {
    const int64_t width = std::min(l, kLeastPanel * kLeastPanel / s / 8 * 8);  // every panel starts aligned
    panel_ = scratch.spaced_matrices(transposed ? width : s, transposed ? s : width, stored.batch,
                                     stored.data.type);
  }
  panel_.transposed = transposed;  // as X is read
}

void NewtonSchulz::form_gram(Device& device, int run, bool whole) const {
  const auto multiply = runs_.iteration == Iteration::kStandard
                            ? &Products::general
                            : (whole ? &Products::symmetric : &Products::lower);
  (Products{device}.*multiply)(x(run), x(run).t(), gram(), 1 / lift(), 0);
}

/// With R = A at the start: Z = a I + b R + c R R, Q = Z Q, R = Z R Z. Then Q X is the result of all the
/// iterations. All of these are polynomials in A, so all are symmetric, and may be read in whichever
/// direction is faster. `z` holds Z - a I: a large diagonal inside a product's sum would double the error.
View NewtonSchulz::gram_iterations(Device& device, int first, int end) const {
  const Products products{device};
  auto [r, z, q, spare] = squares_;
  for (int step = first; step < end; ++step) {
    const Coefficients k = runs_.coefficients[step];
    const auto times_z = [&, z = z](const View& from, const View& to) {
      products.symmetric_plus(z, from.t(), to, 1 / lift(), from, k.a);
    };
    products.symmetric_plus(r, r.t(), z, k.c / lift(), r, k.b);
    if (step == first) {
      device.launch(Combine{z, q});
      device.launch(AddToDiagonal{q, k.a * lift()});
    } else {
      times_z(q, spare);
      std::swap(q, spare);
    }
    if (step + 1 == end) break;
    times_z(r, spare);
    times_z(spare, r);
  }
  return q;
}

/// A lone iteration gives a I + b A + c A A, so that applying it takes no copy of X.
View NewtonSchulz::core(Device& device, int run) const {
  if (runs_.length(run) > 1) return gram_iterations(device, runs_.start(run), runs_.start(run + 1));
  const Coefficients k = runs_.coefficients[runs_.start(run)];
  if (runs_.iteration == Iteration::kStandard) {
    device.launch(Combine{gram(), factor()});
    Products{device}.general(gram(), gram().t(), factor(), k.c / lift(), k.b);
  } else {
    Products{device}.symmetric_plus(gram(), gram().t(), factor(), k.c / lift(), gram(), k.b);
  }
  device.launch(AddToDiagonal{factor(), k.a * lift()});
  return factor();
}

void NewtonSchulz::apply(Device& device, int run, const View& factor, float gain) const {
  const Products products{device};
  if (!in_place_) return products.general(factor, x(run), x(run + 1), gain / lift(), 0);
  const View whole = x(run);
  for (int64_t col = 0; col < whole.width(); col += panel_.width()) {
    const View columns = whole.block(0, col, whole.height(), std::min(panel_.width(), whole.width() - col));
    const View copy = panel_.block(0, 0, columns.height(), columns.width());
    device.launch(Combine{columns, copy});
    products.general(factor, copy, columns, gain / lift(), 0);
  }
}

}  // namespace canzona
