#include "planner/report/peer_prices.h"

#include "planner/estimate/bill.h"

namespace canzona {

PeerPrices::PeerPrices(const Plan& plan)
    : plan_(plan),
      problem_(empty_problem(plan, 0)),
      arithmetic_(problem_.arithmetic),
      uses_syrk_(plan.options.optimizer == "muon" && plan.options.processor == Processor::kGpu &&
                 arithmetic_ == Arithmetic::kHalf && word_of(plan.settings, "iteration") != "standard"),
      refreshing_(problem_, true),
      plain_(problem_, false) {}

/// The norm (4 bytes for each element), clipping (8), decay (8), the momentum (12), the update (12), and the
/// copy from the master weights (6). The first two and the last are one launch for all tensors.
double PeerPrices::shard_seconds(int64_t numel, bool has_master) const {
  Bill bill{plan_.options.hardware, {}, false, arithmetic_};
  bill.pass((has_master ? 50 : 44) * static_cast<double>(numel), 3);
  return bill.total.seconds();
}

double PeerPrices::iteration_seconds(int64_t side, int64_t other, bool syrk) const {
  Bill step{plan_.options.hardware, {}, false, arithmetic_};
  const double element = step.element_bytes();
  if (syrk) {
    // Its kernel computes the tiles of one triangle, and stores each twice. It is given cuBLAS's rate.
    const int64_t tile = std::min<int64_t>(side, 128);
    step.lower(side, other, false, tile);
    step.lower(side, side, true, tile);
  } else {
    step.product(side, side, other);
    step.pass(2 * element * area(side, side));  // torch.addmm first copies its addend
    step.product(side, side, side, true);
  }
  step.pass(2 * element * area(side, other));
  step.product(side, other, side, true);

  // The norm (4), the division (8), the scale (8), and to 16 bits and back (12).
  Bill once{plan_.options.hardware, {}, false, arithmetic_};
  once.pass((element == 2 ? 32 : 20) * area(side, other), element == 2 ? 6 : 4);
  return once.total.seconds() + number_of(plan_.settings, "ns_steps") * step.total.seconds();
}

double PeerPrices::update_seconds(int tensor, const Matrix& matrix, bool syrk) {
  if (has_given_cost(plan_, tensor, matrix))
    return static_cast<double>(plan_.cost(tensor, matrix).load) / problem_.load_per_second;
  if (plan_.options.optimizer == "muon")
    return iteration_seconds(std::min(matrix.rows, matrix.cols), std::max(matrix.rows, matrix.cols), syrk);
  const auto period = static_cast<double>(refresh_period(plan_.settings));
  return (refreshing_.hosted(matrix.rows, matrix.cols, 1, false).seconds() +
          (period - 1) * plain_.hosted(matrix.rows, matrix.cols, 1, false).seconds()) /
         period;
}

double PeerPrices::scratch_bytes(const Matrix& matrix) const {
  const Room room = refreshing_.hosted_room(matrix.rows, matrix.cols, 1);
  return 8 * area(matrix.rows, matrix.cols) + room.scratch + room.solver;
}

}  // namespace canzona
