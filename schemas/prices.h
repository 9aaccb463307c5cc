#pragma once

// The seconds of each thing that a step does. The planner and the dry run price by these alone. They use only
// the four basic operations, so that plans are the same on every machine.

#include <span>

#include "schemas/hardware.h"
#include "schemas/queues.h"

namespace canzona {

enum class Arithmetic { kHalf, kTf32, kFp32 };
double flops_per_second(const Hardware& hardware, Arithmetic arithmetic);

/// One launch of a batch of equal products.
struct ProductShape {
  int64_t rows, cols, depth, batch;
  Arithmetic arithmetic;
  bool adds = false;  // it reads an addend
  int64_t tile = 0;   // above 0, only such square tiles of the lower triangle are computed
};
/// `beside` says whether a collective of the TP group is under way.
MakeUp price_product(const Hardware& hardware, const ProductShape& product, bool beside);
/// One launch of a kernel that reads and writes so much.
MakeUp price_pass(const Hardware& hardware, double bytes);
/// A batch takes as long as its matrices would in turn.
MakeUp price_eigh(const Hardware& hardware, int64_t side, int64_t batch);
MakeUp price_qr(const Hardware& hardware, int64_t side);

Json make_up_to_json(const MakeUp& make_up);

/// What joins the members of a group.
class Links {
 public:
  /// For the ranks first, first + stride, and so on. The hardware must outlive it.
  Links(const Hardware& hardware, int first, int stride, int members, bool is_tp_group);

  /// One launch on a ring, whose busiest link carries `bytes`.
  double ring_seconds(double bytes) const;
  /// A reduce-scatter or an all-gather in one launch. Uneven slices are a call for each owner.
  double slices_seconds(std::span<const double> bytes) const;
  /// A reduce or a broadcast: the same, after the time in which it fills the ring from its root.
  double rooted_seconds(double bytes) const { return ring_seconds(bytes) + fill_seconds(bytes); }
  /// An all-to-all in which no member sends or receives more than `bytes`.
  double exchange_seconds(double bytes) const;
  /// Of a buffer of `bytes`, by a ring or by a tree.
  double all_reduce_seconds(double bytes) const;
  bool leaves_node() const { return nodes_ > 1; }
  /// The network cards of a node that a ring can use.
  int cards() const { return fewest_; }

 private:
  double on_ring(double bytes) const;
  double fill_seconds(double bytes) const;

  const Hardware* hardware_;
  int members_;
  int nodes_ = 1;
  int fewest_;  // members on a node
};

}  // namespace canzona
