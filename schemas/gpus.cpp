// The named profiles. docs/planning.md gives each figure's source, and says which are only assumed.
//
// Products and links are fitted to the tables of ai-dynamo/aiconfigurator (Apache-2.0), as medians:
// - the sustained rate, of products that take over 10 ms, as a step does. Shorter ones reach up to a fifth
//   more before the power limit sets in, which a step cannot keep, so efficiency ends at 1;
// - a launch, of products with sides up to 128; memory, of thin products that stream a large operand;
// - links, of all-gather and reduce-scatter on a full node, and latency and hops from 2, 4 and 8 GPUs.

#include "schemas/hardware.h"

namespace canzona {
namespace {

/// At FLOPs of 2^24, 2^26 and so on.
Curve by_flops(std::initializer_list<double> shares) {
  Curve curve;
  for (const double share : shares)
    curve.emplace_back(curve.empty() ? 1 << 24 : 4 * curve.back().first, share);
  return curve;
}

Hardware hopper() {
  return {.fp32_flops_per_second = 50e12,
          .tp_bytes_per_second = 338e9,
          .latency_seconds = 4.5e-6,
          .gpus_per_node = 8,
          .launch_seconds = 2.7e-6,
          .hop_seconds = 0.9e-6,
          .collective_share = 0.12,
          .link_efficiency = {{4e6, 0.52}, {15e6, 0.75}, {60e6, 0.9}, {470e6, 1}}};
}

Hardware blackwell() {
  return {.fp32_flops_per_second = 60e12,
          .latency_seconds = 8e-6,
          .launch_seconds = 1.9e-6,
          .hop_seconds = 1.25e-6,
          .collective_share = 0.22};
}

}  // namespace

Hardware hardware_of(Gpu gpu) {
  Hardware h = gpu == Gpu::kH100 || gpu == Gpu::kH200 ? hopper() : blackwell();
  switch (gpu) {
    case Gpu::kH100:
      h.flops_per_second = 690e12;
      h.memory_bytes_per_second = 2.84e12;
      h.product_efficiency = by_flops({0.074, 0.12, 0.29, 0.51, 0.76, 0.98, 1});
      break;
    case Gpu::kH200:
      h.flops_per_second = 667e12;
      h.memory_bytes_per_second = 3.99e12;
      h.product_efficiency = by_flops({0.1, 0.14, 0.31, 0.58, 0.85, 1});
      break;
    case Gpu::kB200:
      h.flops_per_second = 1387e12;
      h.memory_bytes_per_second = 6.09e12;
      h.product_efficiency = by_flops({0.037, 0.077, 0.16, 0.36, 0.64, 0.96, 1});
      h.gpus_per_node = 8;
      h.tp_bytes_per_second = 629e9;
      h.link_efficiency = {{30e6, 0.5}, {60e6, 0.78}, {120e6, 0.98}, {470e6, 1}};
      break;
    case Gpu::kGb200:
      h.flops_per_second = 1368e12;
      h.memory_bytes_per_second = 6.31e12;
      h.product_efficiency = by_flops({0.034, 0.071, 0.17, 0.41, 0.73, 1});
      h.gpus_per_node = 72;  // a rack is one NVLink domain
      h.tp_bytes_per_second = 566e9;
      h.link_efficiency = {{12e6, 0.45}, {25e6, 0.74}, {50e6, 0.92}, {400e6, 1}};
      break;
  }
  h.name = name_of(gpu);
  h.tf32_flops_per_second = h.flops_per_second / 2;
  h.dp_bytes_per_second = 47e9;
  h.network_hop_seconds = 5e-6;
  // Each is a n + c n^3 through two sides: 1024 and 2048 for the first, and 1024 and 4096 for QR.
  h.eigh_seconds = {{1024, 0.014}, {2048, 0.034}, {4096, 0.116}, {8192, 0.616}};
  h.qr_seconds = {{1024, 0.0057}, {2048, 0.013}, {4096, 0.036}, {8192, 0.157}};
  return h;
}

}  // namespace canzona
