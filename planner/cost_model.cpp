#include "planner/cost_model.h"

#include <algorithm>

#include "schemas/step.h"
#include "schemas/work.h"

namespace canzona {
namespace {

using Wide = __int128;

Cost narrow(Wide flops, Wide state_floats) {
  if (flops > kMaxCost || 4 * state_floats > kMaxCost)
    reject("its cost overflows the limit of 2^62 FLOPs or bytes");
  return {static_cast<int64_t>(std::max<Wide>(flops, 1)), static_cast<int64_t>(4 * state_floats)};
}

Wide whole(const Settings& settings, std::string_view name) {
  return static_cast<int64_t>(number_of(settings, name));
}

/// No side this long can be squared within kMaxCost, and refusing it first keeps the cubes inside 128 bits.
Wide factor_side(Wide size) {
  if (size > INT32_MAX) narrow(Wide{kMaxCost} + 1, 0);
  return size;
}

Cost muon(const Settings& settings, Wide rows, Wide cols) {
  const Wide s = std::min(rows, cols);
  const Wide l = std::max(rows, cols);
  const int64_t floats =
      muon_state_floats(settings, static_cast<int64_t>(rows), static_cast<int64_t>(cols), cols > rows, true);
  return narrow(whole(settings, "ns_steps") * (4 * s * s * l + 2 * s * s * s), floats);
}

/// Each side of each tile has a factor and its root: one product to update the factor, one to apply the root,
/// and at a refresh an eigendecomposition (10 n^3) and a product, or else Newton's products, which are
/// symmetric.
Cost shampoo(const Settings& settings, Wide rows, Wide cols) {
  const Wide limit = whole(settings, "max_preconditioner_dim");
  const std::string& grafting = word_of(settings, "grafting");
  const Wide refresh = word_of(settings, "root") == "newton" ? NewtonRoot::kProducts : 12;
  Wide flops = 0;
  Wide state = rows * cols * (grafting == "none" || grafting == "sgd" ? 1 : 2);
  for (const auto& [side, other] : {std::pair(rows, cols), std::pair(cols, rows)}) {
    const Wide tile = factor_side(limit == 0 ? side : std::min(side, limit));
    const Wide rest = side % tile;
    const Wide squares = side / tile * tile * tile + rest * rest;
    const Wide cubes = side / tile * tile * tile * tile + rest * rest * rest;
    const Wide copies = limit == 0 ? 1 : (other + limit - 1) / limit;
    flops += 4 * squares * other + refresh * cubes * copies / whole(settings, "precondition_frequency");
    state += 2 * squares * copies;
  }
  return narrow(flops, state);
}

/// Each rotated side has a factor and a basis: one product to update the factor and two to rotate, and at a
/// refresh a product, a QR factorisation (3 n^3) and two products to move the momentum. KL-SOAP has two more
/// in each step: for the eigenvalues, and to whiten the gradient.
Cost soap(const Settings& settings, Wide rows, Wide cols) {
  const Wide limit = whole(settings, "max_preconditioner_dim");
  Wide flops = 10 * rows * cols;
  Wide state = 2 * rows * cols;
  for (const auto& [side, other] : {std::pair(rows, cols), std::pair(cols, rows)}) {
    if (limit != 0 && side > limit) continue;
    const Wide square = factor_side(side) * side;
    flops += 6 * square * other +
             (5 * square * side + 4 * square * other) / whole(settings, "precondition_frequency");
    if (word_of(settings, "variant") == "kl") flops += 2 * square * (side + other);
    state += 2 * square;
  }
  return narrow(flops, state);
}

}  // namespace

CostModel cost_model(std::string_view optimizer, const Settings& given) {
  const Settings settings = complete_settings(optimizer, given);
  const auto bind = [&](auto model) -> CostModel {
    return [=](int64_t rows, int64_t cols) { return model(settings, rows, cols); };
  };
  if (optimizer == "muon") return bind(muon);
  if (optimizer == "shampoo") return bind(shampoo);
  if (optimizer == "soap") return bind(soap);
  return {};
}

}  // namespace canzona
