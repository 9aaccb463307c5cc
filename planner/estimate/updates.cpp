#include "planner/estimate/updates.h"

#include "planner/estimate/bill.h"
#include "schemas/work.h"

namespace canzona {
namespace {

/// The parts of Muon's update, for X of s x l, which is stored with `cols` columns.
class MuonBill {
 public:
  MuonBill(Bill& bill, const Runs& runs, int64_t s, int64_t l, int64_t cols)
      : bill_(bill),
        runs_(runs),
        s_(s),
        l_(l),
        in_place_(iterates_in_place(runs, cols, bill.batch)),
        standard_(runs.iteration == Iteration::kStandard),
        tile_(standard_ ? 0 : triangle_tile(bill.traits, s, bill.batch)) {}

  void add_momentum() const { bill_.pass(12 * area(s_, l_), 2); }
  void normalise() const {
    bill_.pass((8 + bill_.element_bytes()) * area(s_, l_));
    if (tile_ > 0) bill_.pass(0);  // lists the tiles
  }
  void form_gram(bool whole) const {
    if (standard_) return bill_.product(s_, s_, l_);
    whole ? bill_.gram(s_, l_, false, tile_) : bill_.lower(s_, l_, false, tile_);
  }
  void core(int run, bool whole) const {
    const bool adds_apart = bill_.arithmetic != Arithmetic::kHalf;  // in the mirror
    const auto multiply = [&](const CoreProduct& product) {
      if (standard_) return bill_.product(s_, s_, s_, true);
      bill_.lower(s_, s_, !adds_apart, tile_);
      const bool is_symmetric =
          product.left == product.right && tile_ == 0 && s_ <= bill_.traits.symmetric_block;
      if (adds_apart || (!is_symmetric && (whole || !product.is_last)))
        bill_.pass((adds_apart ? 8 : 2) * area(s_, s_));
    };
    play_core(runs_, run, multiply, [&](int /*square*/, float /*value*/) { bill_.pass(0); });
  }
  void apply(int run, bool leaves_iterate) const {
    if (in_place_) {
      const int64_t width = panel_width(s_, l_);
      bill_.pass(8 * area(s_, l_), static_cast<int>(ceil_div(l_, width)));
      const int64_t full = l_ / width;
      bill_.product(s_, width, s_, false, static_cast<double>(full));
      if (l_ % width > 0) bill_.product(s_, l_ % width, s_);
      return;
    }
    bill_.product(s_, l_, s_);
    if (run + 1 == runs_.count() && !leaves_iterate) bill_.pass((4 + bill_.element_bytes()) * area(s_, l_));
  }

 private:
  Bill& bill_;
  const Runs& runs_;
  int64_t s_, l_;
  bool in_place_, standard_;
  int64_t tile_;
};

void bill_muon(Bill& bill, const Runs& runs, const Settings& settings, int64_t rows, int64_t cols,
               bool leaves_iterate) {
  const MuonBill muon(bill, runs, std::min(rows, cols), std::max(rows, cols), cols);
  muon.add_momentum();
  muon.normalise();
  for (int run = 0; run < runs.count(); ++run) {
    muon.form_gram(true);
    muon.core(run, true);
    muon.apply(run, leaves_iterate);
  }
  if (number_of(settings, "normalize_rows") != 0) bill.pass(12 * area(rows, cols), 4);
  if (number_of(settings, "normalize_elements") != 0) bill.pass(16 * area(rows, cols));
}

void bill_newton_root(Bill& bill, int64_t side) {
  const int64_t tile = triangle_tile(bill.traits, side, bill.batch, NewtonRoot::kLeastTile);
  for (int product = 0; product < NewtonRoot::kProducts; ++product) bill.lower(side, side, false, tile);
  // T T and its square need no mirror if they were computed whole.
  const bool whole = tile == 0 && side <= bill.traits.symmetric_block;
  const int mirrors = NewtonRoot::kProducts - (whole ? 2 * NewtonRoot::kSteps : 0);
  bill.pass((4 * mirrors + 8 * NewtonRoot::kSteps + 28) * area(side, side),
            mirrors + 2 * NewtonRoot::kSteps + (tile > 0 ? 8 : 7));
}

/// A line of equal tiles.
void bill_tiles(Bill& bill, const Settings& settings, int64_t rows, int64_t cols, bool refreshes) {
  const double numel = area(rows, cols);
  bill.gram(rows, cols, true);
  bill.gram(cols, rows, true);
  bill.pass((has_second_moment(settings) ? 24 : 12) * numel);
  bill.product(rows, cols, rows);
  bill.product(rows, cols, cols);
  if (word_of(settings, "grafting") != "none") bill.pass(16 * numel, 5);
  if (!refreshes) return;
  bill.arithmetic = Arithmetic::kFp32;
  for (const int64_t side : {rows, cols}) {
    if (word_of(settings, "root") == "newton") {
      bill_newton_root(bill, side);
      continue;
    }
    bill.total.add(price_eigh(bill.hardware, side, bill.batch));
    bill.gram(side, side, false);
    bill.pass(36 * area(side, side), 9);  // copies, and checks that all is finite
  }
}

/// Of the matrices that share their launches.
MakeUp price_lines(const Bill& blank, const Settings& settings, const Tiling& tiling, Tiling::Launch launch,
                   bool refreshes) {
  const int64_t rows = tiling.rows, cols = tiling.cols;
  const bool down = tiling.runs_down();
  const auto [length, along] = down ? std::pair(rows, tiling.height) : std::pair(cols, tiling.width);
  const auto [breadth, across] = down ? std::pair(cols, tiling.width) : std::pair(rows, tiling.height);
  const int64_t each = launch.tiles;
  const int64_t whole = length / along;
  MakeUp total;
  for (const auto& [wide, lines] : {std::pair(across, breadth / across), {breadth % across, 1}}) {
    for (const auto& [size, batch, count] :
         {std::tuple(along, each, whole / each), {along, whole % each, 1}, {length % along, 1, 1}}) {
      if (wide == 0 || size == 0 || batch == 0) continue;
      Bill bill = blank;
      bill.batch = batch * launch.matrices;
      bill_tiles(bill, settings, down ? size : wide, down ? wide : size, refreshes);
      total.add(bill.total, area(lines, count));
    }
  }
  return total;
}

MakeUp price_shampoo(const Bill& blank, const Settings& settings, const Tiling& tiling, int count,
                     bool refreshes) {
  const auto [tiles, matrices] = tiling.per_launch(blank.traits, count);
  Bill all = blank;
  all.batch = count;
  if (matrices > 1) all.pass(16 * area(tiling.rows, tiling.cols), 2);  // the gradients' copies
  for (const auto& [size, times] : {std::pair(matrices, count / matrices), {count % matrices, 1}}) {
    if (size > 0) all.total.add(price_lines(blank, settings, tiling, {tiles, size}, refreshes), times);
  }
  return all.total;
}

MakeUp price_soap(Bill bill, const Settings& settings, int64_t rows, int64_t cols, bool refreshes) {
  const double numel = area(rows, cols);
  const int rotations = refreshes ? 4 : 2;  // of the gradient, and of the momentum, there and back
  const Arithmetic chosen = bill.arithmetic;
  int rotated = 0;
  bill.pass(24 * numel);
  for (const auto& [side, other] : {std::pair(rows, cols), std::pair(cols, rows)}) {
    if (rotated_side(side, settings) == 0) continue;
    ++rotated;
    bill.arithmetic = chosen;
    bill.gram(side, other, true);
    bill.product(rows, cols, side, false, rotations);
    if (word_of(settings, "variant") == "kl" && rotated_side(other, settings) > 0) {
      bill.product(side, side, side);
      bill.product(side, other, side);
      bill.pass(8 * area(side, side) + 8 * numel, 2);
    }
    if (!refreshes) continue;
    bill.arithmetic = Arithmetic::kFp32;
    bill.product(side, side, side);
    bill.total.add(price_qr(bill.hardware, side));
    bill.pass(32 * area(side, side) + 16 * numel, 9);  // sorts, and checks that all is finite
  }
  if (rotated == 1) bill.pass(8 * numel * rotations, rotations);
  return bill.total;
}

}  // namespace

UpdatePrices::UpdatePrices(const Problem& problem, bool refreshes)
    : problem_(problem),
      traits_(traits_of(problem.processor, 1)),
      refreshes_(refreshes),
      muon_(problem.optimizer == "muon"),
      leaves_iterate_(muon_ && leaves_iterate(problem.runs[0], problem.settings)) {}

const MakeUp& UpdatePrices::hosted(int64_t rows, int64_t cols, int batch, bool beside) {
  const auto [entry, fresh] = known_.try_emplace({rows, cols, batch, beside});
  MakeUp& total = entry->second;
  if (!fresh) return total;
  const Settings& settings = problem_.settings;
  const Bill blank{problem_.hardware, traits_, beside, problem_.arithmetic};
  if (problem_.optimizer == "shampoo")
    return total = price_shampoo(blank, settings, Tiling(rows, cols, settings), batch, refreshes_);
  if (!muon_) {
    total.add(price_soap(blank, settings, rows, cols, refreshes_), batch);
    return total;
  }
  const Runs runs = Runs::hosted(settings, problem_.processor, rows, cols);
  const int each = muon_launch_batch(traits_, rows * cols, batch);
  for (const auto& [size, tasks] : {std::pair(each, batch / each), {batch % each, 1}}) {
    if (size == 0) continue;
    Bill bill = blank;
    bill.batch = size;
    bill_muon(bill, runs, settings, rows, cols, leaves_iterate_);
    total.add(bill.total, tasks);
  }
  return total;
}

Room UpdatePrices::hosted_room(int64_t rows, int64_t cols, int batch) const {
  const Settings& settings = problem_.settings;
  if (muon_) {
    const Room room = muon_room(Runs::hosted(settings, problem_.processor, rows, cols), std::min(rows, cols),
                                std::max(rows, cols), cols, muon_launch_batch(traits_, rows * cols, batch));
    return {.scratch = room.own + room.scratch};
  }
  if (problem_.optimizer == "shampoo") {
    const Tiling tiling(rows, cols, settings);
    const auto [tiles, matrices] = tiling.per_launch(traits_, batch);
    const double squares = 4 * area(tiling.side(), tiling.side(), tiles * matrices);
    const bool newton = word_of(settings, "root") == "newton";
    return {.scratch = (newton ? 4 : 2) * squares + (matrices > 1 ? 4 * area(rows, cols, batch) : 0),
            .solver = newton ? 0 : 2 * squares};
  }
  if (problem_.optimizer != "soap") return {};
  const int64_t side = std::max(rotated_side(rows, settings), rotated_side(cols, settings));
  const int64_t larger = std::max(side * side, rows * cols);
  const double squares = 4 * area(side, side, launch_batch(traits_, larger, batch));
  return {.scratch = 4 * static_cast<double>(larger) + squares, .solver = 2 * squares};
}

Room UpdatePrices::shared_room(const Form& form) const {
  const int64_t s = std::min(form.rows, form.cols);
  Room room = muon_room(problem_.runs[0], s, form.length, form.cut == Axis::kRows ? s : form.length, 1);
  const double element = problem_.arithmetic == Arithmetic::kHalf ? 2 : 4;
  room.own += (4 + element) * static_cast<double>(packed_elements(s)) +
              ((leaves_iterate_ ? 2 : 0) + (form.in_one_piece ? 0 : 4)) * area(s, form.length);
  return room;
}

/// The copies of X, and the squares. A 16-bit result is not among them.
Room UpdatePrices::muon_room(const Runs& runs, int64_t s, int64_t l, int64_t cols, int64_t batch) const {
  const double element = problem_.arithmetic == Arithmetic::kHalf ? 2 : 4;
  const double squares = element * (runs.iteration == Iteration::kGram ? 4 : 2) * area(s, s, batch);
  if (!iterates_in_place(runs, cols, batch))
    return {element * (leaves_iterate_ ? 1 : 2) * area(s, l, batch), squares};
  return {0, squares + (panel_width(s, l) > s ? 4 * area(s, panel_width(s, l)) : 0)};
}

StagePrice UpdatePrices::shared(const Form& form, int run_count, int stage, bool beside) const {
  const Runs& runs = problem_.in_runs(run_count);
  const int64_t s = std::min(form.rows, form.cols);
  Bill bill{problem_.hardware, traits_, beside, problem_.arithmetic};
  const MuonBill muon(bill, runs, s, form.length, form.cut == Axis::kRows ? s : form.length);
  const auto triangle = static_cast<double>(round_up(packed_elements(s), kSliceAlignment));
  const double element = bill.element_bytes();
  const int run = stage / 2;
  const int past = stage - 2 * runs.count() - 1;
  if (stage == 0) {
    muon.add_momentum();
    return {bill.total, {}, StagePrice::kSums, 64};
  }
  if (past < 0 && stage % 2 == 0) {
    bill.pass(4 * triangle + element * area(s, s));
    muon.core(run - 1, false);
    bill.pass(2 * element * triangle);
    return {{}, bill.total, StagePrice::kFromHost, element * triangle};
  }
  if (stage == 1) muon.normalise();
  if (stage > 1 && past <= 0) {
    bill.pass(element * (triangle + area(s, s)));
    muon.apply(run - 1, leaves_iterate_);
  }
  if (past < 0) {
    muon.form_gram(false);
    bill.pass((element + 4) * triangle);
    return {bill.total, {}, StagePrice::kToHost, 4 * triangle};
  }
  if (number_of(problem_.settings, "normalize_elements") != 0) bill.pass(16 * area(s, form.length));
  if (number_of(problem_.settings, "normalize_rows") == 0) return {bill.total};
  // NorMuon adds up either its lines over the shards, or else two sums.
  const bool across =
      normalizes_columns(problem_.settings, form.cols > form.rows) == (form.cut == Axis::kRows);
  bill.pass(past == 1 ? 0 : (4 + 2 * past) * area(s, form.length), past == 1 ? 2 : 1);
  const double sums = past == 0 && across ? 8 * static_cast<double>(s) : (past == 1 && !across ? 64 : 0);
  return {bill.total, {}, past < 2 ? StagePrice::kSums : StagePrice::kNone, sums};
}

}  // namespace canzona
