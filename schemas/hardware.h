#pragma once

#include "schemas/iteration.h"

namespace canzona {

/// What the planner and the step-time estimate assume. The defaults are sustained rates for H100-class GPUs
/// with NVLink inside a TP group and one 400 Gb/s port each between groups.
struct Hardware {
  double flops_per_second = 600e12;  // in 16 bits
  double tf32_flops_per_second = 300e12;
  double fp32_flops_per_second = 50e12;
  double memory_bytes_per_second = 2.5e12;
  double tp_bytes_per_second = 300e9;  // for one GPU, in one direction
  double dp_bytes_per_second = 40e9;
  double latency_seconds = 30e-6;  // of one collective
};

/// For a CPU: a few cores, and shared memory or a plain network between ranks.
Hardware default_hardware(Processor processor);

/// An object with any of these keys. The slower rates of products, if left out, follow flops_per_second.
Hardware read_hardware(const JsonNode& node, Processor processor);
Json hardware_to_json(const Hardware& hardware);

}  // namespace canzona
