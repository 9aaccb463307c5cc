#pragma once

// What a step is made of: which matrices go together, how a product is cut, and what follows what. The engine
// carries this out, and the planner prices it.

#include <algorithm>
#include <span>
#include <utility>

#include "schemas/geometry.h"
#include "schemas/iteration.h"

namespace canzona {

struct DeviceTraits {
  Processor processor = Processor::kCpu;
  int64_t symmetric_block = 0;  // a symmetric product is halved until its sides are this short
  int64_t batch_elements = 0;   // equal matrices are batched up to this many elements
  int64_t launch_elements = 0;  // and share their launches up to this many
  int workers = 1;              // tasks that can run side by side
  /// Whether fp32 products go to the trainer's BLAS, which is fastest on bands of rows, and on operands that
  /// are not transposed.
  bool has_blas = false;
};
DeviceTraits traits_of(Processor processor, int workers);

constexpr int64_t kBlasWorkspaceBytes = 32 << 20;  // on a GPU: what cuBLAS recommends for Hopper and later

/// The size of the batches into which `count` matrices of a shape are cut.
int batch_size(const DeviceTraits& traits, int64_t rows, int64_t cols, int count);
/// How many matrices of `numel` elements share their launches, when `count` are spread over the workers.
int launch_batch(const DeviceTraits& traits, int64_t numel, int64_t count);
/// Steps from one refresh of the preconditioners to the next.
int64_t refresh_period(const Settings& settings);

/// Whether these parts of a shard with `shard_cols` columns follow one another in memory as they do in a
/// matrix with as many.
bool lie_in_one_piece(std::span<const Overlap> parts, int64_t shard_cols, int64_t matrix_cols);

// ---- Symmetric products ----

/// The side of the equal tiles in which one launch computes the lower triangles of a batch; 0 if they are
/// halved instead. Tensor cores need tiles of 256, and plain fp32 products of 128.
int64_t triangle_tile(const DeviceTraits& traits, int64_t side, int64_t batch, int64_t least = 256);

/// A rectangle of a result, and as many again down the diagonal, `step` rows and columns apart.
struct TriangleBlock {
  int64_t row, col, rows, cols;
  int64_t copies = 1;
  int64_t step = 0;
};

/// Covers the lower triangle of `square`: one large block below the diagonal, and the two halves of the
/// diagonal likewise. Equal halves of a `single` matrix lie at even distances, so each level of them is one
/// batch.
template <class Visit>
void halve_triangle(TriangleBlock square, int64_t least, bool single, const Visit& visit) {
  const auto [at, col, n, cols, copies, step] = square;
  if (n <= least) return visit(square);
  const int64_t half = round_up(n / 2, 32);  // keeps the blocks aligned
  visit(TriangleBlock{at + half, at, n - half, half, copies, step});
  if (single && 2 * half == n)
    return halve_triangle({at, at, half, half, 2 * copies, half}, least, true, visit);
  halve_triangle({at, at, half, half, copies, step}, least, single && copies == 1, visit);
  halve_triangle({at + half, at + half, n - half, n - half, copies, step}, least, single && copies == 1,
                 visit);
}

/// The same in bands of rows. Each reads the operand's rows above it again, so they are higher if that does
/// not stay in a core's cache.
template <class Visit>
void band_triangle(int64_t side, int64_t depth, const Visit& visit) {
  const int64_t height = side * depth > 1 << 20 ? 192 : 96;
  for (int64_t row = 0; row < side; row += height)
    visit(TriangleBlock{row, 0, std::min(height, side - row), std::min(side, row + height)});
}

// ---- Muon ----

/// As launch_batch. On a GPU it is the whole batch.
int muon_launch_batch(const DeviceTraits& traits, int64_t numel, int count);
/// Whether X is iterated where the gradient lies, a panel at a time, and not between two copies.
bool iterates_in_place(const Runs& runs, int64_t cols, int64_t batch);
/// Of those panels, for X of s x l.
int64_t panel_width(int64_t s, int64_t l);

/// Whether the last X, in 16 bits, is the direction but for a factor, so that the engine reads it as it is.
bool leaves_iterate(const Runs& runs, const Settings& muon);

/// Squares are numbered from 0 to 3: to = alpha x left x right + weight x right.
struct CoreProduct {
  int left, right, to;
  float alpha, weight;
  bool is_last;
};

/// The core of a run, from A in square 0. Returns the square with the result. `shift(square, a)` adds a I.
///
/// With R = A at the start: Z = a I + b R + c R R, Q = Z Q, R = Z R Z. Then Q X is the result of all the
/// iterations. `z` holds Z - a I: a large diagonal inside a product's sum would double the error.
template <class Multiply, class Shift>
int play_core(const Runs& runs, int run, const Multiply& multiply, const Shift& shift) {
  int r = 0, z = 1, q = 2, spare = 3;
  const int first = runs.start(run);
  for (int step = first, end = runs.start(run + 1); step < end; ++step) {
    const Coefficients k = runs.coefficients[step];
    const bool last = step + 1 == end;
    multiply(CoreProduct{r, r, z, k.c, k.b, last && step == first});
    if (step > first) {
      multiply(CoreProduct{z, q, spare, 1, k.a, last});
      std::swap(q, spare);
    }
    if (!last) {
      multiply(CoreProduct{z, r, spare, 1, k.a, false});
      multiply(CoreProduct{z, spare, r, 1, k.a, false});
    }
    if (step > first) continue;
    shift(z, k.a);
    std::swap(z, q);
  }
  return q;
}

/// Elements of a packed triangle's first rows. Those of each band of 8 are equally long, so that all are
/// aligned.
constexpr int64_t packed_elements(int64_t rows) {
  return (32 * (rows / 8) + 8 * (rows % 8)) * (rows / 8 + 1);
}

// ---- Shampoo and SOAP ----

/// The tiles that Shampoo preconditions apart. Equal ones in a line, along the side that has more, share
/// their launches. Where lines are short, as in experts, the same tile of several matrices does so instead.
struct Tiling {
  Tiling(int64_t matrix_rows, int64_t matrix_cols, const Settings& settings);

  int64_t side() const { return std::max(height, width); }
  int64_t tiles() const { return ceil_div(rows, height) * ceil_div(cols, width); }
  bool runs_down() const { return rows / height >= cols / width; }
  /// What shares a launch, in a batch of `count` matrices. One of the two is 1.
  struct Launch {
    int tiles, matrices;
  };
  Launch per_launch(const DeviceTraits& traits, int64_t count) const {
    const int tiles = launch_batch(traits, side() * side(), std::max(rows / height, cols / width));
    const int matrices = launch_batch(traits, side() * side(), count);
    const bool is_short = side() * side() < traits.launch_elements / 16 / tiles;  // or copies would not pay
    return is_short && matrices > tiles ? Launch{1, matrices} : Launch{tiles, 1};
  }

  int64_t rows, cols;
  int64_t height, width;
};

/// Shampoo's inverse fourth root from products alone. M starts as the factor over its norm, with kFloor or
/// more added to the diagonal, and X as I. Each step takes T = a I + b M, X = X T and M = T^4 M, which drives
/// M to I. X is then multiplied by a parabola in M.
struct NewtonRoot {
  static constexpr double kFloor = 1e-6;
  static constexpr int kSteps = 7;
  static constexpr int kProducts = 4 * kSteps + 1;  // the first step has none for X, and the parabola two
  static constexpr int64_t kLeastTile = 128;

  NewtonRoot();
  std::array<Coefficients, kSteps> steps{};
  Coefficients parabola{};
};

/// Whether Shampoo's grafting keeps one.
bool has_second_moment(const Settings& shampoo);
/// The side of SOAP's factor for a dimension; 0 if it is left unrotated.
int64_t rotated_side(int64_t side, const Settings& soap);

// ---- Micro-groups ----

/// A shared matrix. Those of one group and number of runs can travel together.
struct WaveMember {
  int group, runs;
  int64_t rows, cols;
};
/// The waves of a micro-group, as indices. Each one's transfers run under the products of the others.
std::vector<std::vector<int>> deal_waves(std::span<const WaveMember> matrices);

/// The stages of a shared matrix. In every second one, from 2 to `last_on_host`, only the host works.
struct Outline {
  int stages = 1;
  int last_on_host = 0;
};
/// Stage 0 adds the momentum. Stage 2 r + 1 ends run r - 1 and forms a shard's part of run r's Gram matrix,
/// and stage 2 r + 2 is that run's core. NorMuon adds two at the end.
Outline muon_outline(const Runs& runs, const Settings& muon);

/// One stage of a round's waves. A wave's `send` starts the exchange that its last `compute` asked for, if it
/// has not been started, and `receive` awaits it.
///
/// With one hardware queue, whatever is issued behind a waiting collective waits too. So the hosts do all
/// their work before they start a broadcast, and each further one is started only when the one before has
/// ended. It goes ahead of the last wave's sum, which nothing needs as soon.
template <class Player>
void play_stage(Player& player, int round, int stage, const Outline& all) {
  const int waves = player.waves(round);
  const auto has = [&](int wave) { return wave < waves && stage < player.outline(round, wave).stages; };
  const bool on_hosts = stage > 0 && stage % 2 == 0 && stage <= all.last_on_host;
  // The cores then have the whole GPU. The last to arrive would set the time in any case.
  for (int wave = 0; on_hosts && wave < waves; ++wave) player.receive(round, wave);
  int last = -1;
  const auto send_last = [&] {
    if (!on_hosts && last >= 0) player.send(round, last);
  };
  for (int wave = 0; wave < waves; ++wave) {
    if (!has(wave)) continue;
    player.send(round, wave);
    player.receive(round, wave);
    if (has(wave + 1)) player.send(round, wave + 1);
    send_last();
    player.compute(round, last = wave, stage);
  }
  send_last();
  if (stage == all.last_on_host) player.update_hosted(round);
  if (on_hosts) player.send(round, 0);
}

/// All micro-groups of a step, with k + 1 gathering and k - 1 scattering while k computes. A round's hosted
/// matrices are updated beside its last cores, which is when the ranks that have none would wait longest.
template <class Player>
void play_rounds(Player& player, int rounds) {
  if (rounds == 0) return;
  player.start_gather(0);
  for (int round = 0; round < rounds; ++round) {
    Outline all;
    for (int wave = 0; wave < player.waves(round); ++wave) {
      const Outline own = player.outline(round, wave);
      all = {std::max(all.stages, own.stages), std::max(all.last_on_host, own.last_on_host)};
    }
    for (int stage = 0; stage < all.stages; ++stage) {
      play_stage(player, round, stage, all);
      if (stage != all.last_on_host) continue;
      if (round > 0) player.finish_scatter(round - 1);
      player.start_scatter(round);
    }
  }
  player.finish_scatter(rounds - 1);
}

}  // namespace canzona
