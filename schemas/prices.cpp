#include "schemas/prices.h"

#include <algorithm>
#include <bit>
#include <cmath>
#include <nlohmann/json.hpp>

namespace canzona {
namespace {

/// Linear between the points of a curve that is not empty, and level beyond them.
double value_at(const Curve& curve, double size) {
  const auto above = std::ranges::upper_bound(curve, size, {}, &Curve::value_type::first);
  if (above == curve.begin()) return above->second;
  const auto [from, value] = *(above - 1);
  if (above == curve.end()) return value;
  return value + (above->second - value) * (size - from) / (above->first - from);
}

/// `size` over its efficiency. It is the time that is linear between two points, so more never takes less.
double effective(const Curve& efficiency, double size) {
  if (efficiency.empty()) return size;
  const auto above = std::ranges::upper_bound(efficiency, size, {}, &Curve::value_type::first);
  if (above == efficiency.begin() || above == efficiency.end()) return size / value_at(efficiency, size);
  const auto [from, share] = *(above - 1);
  return from / share + (above->first / above->second - from / share) * (size - from) / (above->first - from);
}

/// A small factorisation is a chain of short steps, one for each column. A large one is bound by its cube.
double solver_seconds(const Hardware& hardware, const Curve& seconds, int64_t side, double flops_per_cube) {
  const auto n = static_cast<double>(side);
  if (seconds.empty())
    return hardware.launch_seconds + flops_per_cube * n * n * n / hardware.fp32_flops_per_second;
  const double beyond = std::max(1.0, n / seconds.back().first);
  return value_at(seconds, n) * std::min(1.0, n / seconds.front().first) * beyond * beyond * beyond;
}

}  // namespace

double flops_per_second(const Hardware& hardware, Arithmetic arithmetic) {
  if (arithmetic == Arithmetic::kHalf) return hardware.flops_per_second;
  return arithmetic == Arithmetic::kTf32 ? hardware.tf32_flops_per_second : hardware.fp32_flops_per_second;
}

MakeUp price_product(const Hardware& hardware, const ProductShape& product, bool beside) {
  const auto [rows, cols, depth, batch, arithmetic, adds, tile] = product;
  const auto times = [](int64_t a, int64_t b) { return static_cast<double>(a) * static_cast<double>(b); };
  const double results = tile > 0 ? times(batch * rows, rows + tile) / 2 : times(batch * rows, cols);
  const double flops = 2 * results * static_cast<double>(depth);
  // Tiles that share an operand find it in the cache.
  const double bytes = (times(batch * depth, rows + cols) + (adds ? 2 : 1) * results) *
                       (arithmetic == Arithmetic::kHalf ? 2 : 4);
  // A slower type is as efficient as a 16-bit product that takes as long.
  const double size = flops * (hardware.flops_per_second / flops_per_second(hardware, arithmetic));
  const double rate = hardware.flops_per_second * (beside ? 1 - hardware.collective_share : 1);
  return {.product_flops = flops,
          .launches = 1,
          .product_seconds =
              hardware.launch_seconds + std::max(effective(hardware.product_efficiency, size) / rate,
                                                 bytes / hardware.memory_bytes_per_second)};
}

MakeUp price_pass(const Hardware& hardware, double bytes) {
  return {.memory_bytes = bytes,
          .launches = 1,
          .pass_seconds = hardware.launch_seconds + bytes / hardware.memory_bytes_per_second};
}

MakeUp price_eigh(const Hardware& hardware, int64_t side, int64_t batch) {
  return {.launches = 1,
          .solver_seconds =
              static_cast<double>(batch) * solver_seconds(hardware, hardware.eigh_seconds, side, 10)};
}

MakeUp price_qr(const Hardware& hardware, int64_t side) {
  return {.launches = 2, .solver_seconds = solver_seconds(hardware, hardware.qr_seconds, side, 3)};
}

Json make_up_to_json(const MakeUp& m) {
  const auto whole = [](double count) {
    return std::llround(std::min(count, static_cast<double>(kMaxCost)));
  };
  return {{"product_flops", whole(m.product_flops)}, {"memory_bytes", whole(m.memory_bytes)},
          {"launches", whole(m.launches)},           {"product_seconds", m.product_seconds},
          {"pass_seconds", m.pass_seconds},          {"solver_seconds", m.solver_seconds},
          {"wait_seconds", m.wait_seconds}};
}

Links::Links(const Hardware& hardware, int first, int stride, int members, bool is_tp_group)
    : hardware_(&hardware), members_(members), fewest_(members) {
  const int64_t size = hardware.gpus_per_node;
  if (size == 0 ? is_tp_group : members == 1) return;
  const int64_t last = first + int64_t{stride} * (members - 1);
  if (size == 0 || stride >= size) {
    nodes_ = members;
    fewest_ = 1;
    return;
  }
  nodes_ = static_cast<int>(last / size - first / size + 1);
  if (nodes_ == 1) return;
  const int64_t on_first = ceil_div(size - first % size, stride);
  const int64_t on_last = last % size / stride + 1;
  fewest_ = static_cast<int>(std::min({on_first, on_last, nodes_ > 2 ? size / stride : on_last}));
}

/// NCCL lays a ring through each member's network card, so a node's members add up their rates.
double Links::on_ring(double bytes) const {
  const double inside = effective(hardware_->link_efficiency, bytes) / hardware_->tp_bytes_per_second;
  if (!leaves_node()) return inside;
  return std::max(fewest_ > 1 ? inside : 0, bytes / (fewest_ * hardware_->dp_bytes_per_second));
}

double Links::ring_seconds(double bytes) const {
  return hardware_->latency_seconds + (members_ - nodes_) * hardware_->hop_seconds +
         (nodes_ - 1) * hardware_->network_hop_seconds + on_ring(bytes);
}

/// With equal slices every link starts at once. From a single root, each node passes a chunk on only when it
/// has all of it: 512 KiB, which is one step of NCCL's buffer. Inside a node that is part of the measured
/// hop, and a profile with no hops has no ring.
double Links::fill_seconds(double bytes) const {
  if (hardware_->network_hop_seconds == 0) return 0;
  return (nodes_ - 1) * std::min(bytes / fewest_, double{512 << 10}) / hardware_->dp_bytes_per_second;
}

double Links::slices_seconds(std::span<const double> bytes) const {
  const auto [least, most] = std::ranges::minmax(bytes);
  double total = 0, fills = 0;
  int roots = 0;
  for (const double slice : bytes) {
    total += slice;
    fills += fill_seconds(slice);
    roots += slice > 0 ? 1 : 0;
  }
  const double hops = std::max(0, roots - 1) * (nodes_ - 1) * hardware_->network_hop_seconds;
  return ring_seconds(total - least) +
         (least < most ? fills + hops : 0);  // a link carries all slices but one
}

/// What leaves a member's node goes through its own network card alone.
double Links::exchange_seconds(double bytes) const {
  const double far = leaves_node() ? bytes * (members_ - fewest_) / (members_ - 1) : 0;
  return hardware_->latency_seconds + (ceil_div(members_, nodes_) - 1) * hardware_->hop_seconds +
         (leaves_node() ? hardware_->network_hop_seconds : 0) +
         std::max(effective(hardware_->link_efficiency, bytes - far) / hardware_->tp_bytes_per_second,
                  far / hardware_->dp_bytes_per_second);
}

double Links::all_reduce_seconds(double bytes) const {
  const double hops = (ceil_div(members_, nodes_) - 1) * hardware_->hop_seconds +
                      std::bit_width(static_cast<unsigned>(nodes_ - 1)) * hardware_->network_hop_seconds;
  return hardware_->latency_seconds + 2 * hops + on_ring(2 * bytes * (members_ - 1) / members_);
}

}  // namespace canzona
