#pragma once

#include "schemas/iteration.h"

namespace canzona {

/// Measured values by ascending size.
using Curve = std::vector<std::pair<double, double>>;

/// What a step is priced by. A file that names no `base` starts from these values, and plans leave out each
/// key of the second group that still has its own: they must never change.
struct Hardware {
  double flops_per_second = 600e12;  // sustained, in 16 bits
  double tf32_flops_per_second = 300e12;
  double fp32_flops_per_second = 50e12;
  double memory_bytes_per_second = 2.5e12;
  double tp_bytes_per_second = 300e9;  // inside a node, for one GPU in one direction
  double dp_bytes_per_second = 40e9;   // between nodes, likewise
  double latency_seconds = 30e-6;      // of one collective

  std::string name;
  int gpus_per_node = 0;  // 0: every TP group is a node
  double launch_seconds = 0;
  double hop_seconds = 0;  // from one GPU of a ring to the next
  double network_hop_seconds = 0;
  double collective_share = 0;  // of the multiprocessors, which a TP group's collectives take from products
  Curve product_efficiency;     // by 16-bit FLOPs, the share of the sustained rate
  Curve link_efficiency;        // by bytes on a link, likewise
  Curve eigh_seconds;           // by side, in fp32. Empty: priced by its FLOPs
  Curve qr_seconds;
};

enum class Gpu { kH100, kH200, kB200, kGb200 };
constexpr Names<4> names_of(Gpu) { return {"h100", "h200", "b200", "gb200"}; }
Hardware hardware_of(Gpu gpu);

/// An H100. For a CPU: a few cores, and shared memory or a plain network between ranks.
Hardware default_hardware(Processor processor);

/// An object with any of these keys. The slower rates of products, if left out, follow flops_per_second.
Hardware read_hardware(const JsonNode& node, Processor processor);
/// From a file, or else from a GPU's name.
Hardware load_hardware(const std::string& source, Processor processor);
Json hardware_to_json(const Hardware& hardware);

/// A sentence for each figure that seems to be in the wrong unit.
std::vector<std::string> doubts_about(const Hardware& hardware);

}  // namespace canzona
