#include "schemas/hardware.h"

#include <nlohmann/json.hpp>

#include "schemas/support/error.h"

namespace canzona {
namespace {

constexpr std::pair<std::string_view, double Hardware::*> kFields[]{
    {"flops_per_second", &Hardware::flops_per_second},
    {"tf32_flops_per_second", &Hardware::tf32_flops_per_second},
    {"fp32_flops_per_second", &Hardware::fp32_flops_per_second},
    {"memory_bytes_per_second", &Hardware::memory_bytes_per_second},
    {"tp_bytes_per_second", &Hardware::tp_bytes_per_second},
    {"dp_bytes_per_second", &Hardware::dp_bytes_per_second},
    {"latency_seconds", &Hardware::latency_seconds}};

}  // namespace

Hardware default_hardware(Processor processor) {
  return processor == Processor::kGpu ? Hardware() : Hardware{100e9, 100e9, 100e9, 20e9, 2e9, 2e9, 200e-6};
}

Hardware read_hardware(const JsonNode& node, Processor processor) {
  node.allow_keys({"flops_per_second", "tf32_flops_per_second", "fp32_flops_per_second",
                   "memory_bytes_per_second", "tp_bytes_per_second", "dp_bytes_per_second",
                   "latency_seconds"});
  Hardware hardware = default_hardware(processor);
  for (const auto& [key, field] : kFields) {
    const auto given = node.find(key);
    if (!given) continue;
    const double least = field == &Hardware::latency_seconds ? 0 : 1;
    if (given->number() < least) given->refuse(fmt::format("must be at least {}", least));
    if (field == &Hardware::flops_per_second) {
      for (double* slower : {&hardware.tf32_flops_per_second, &hardware.fp32_flops_per_second})
        *slower = std::max(1.0, given->number() * (*slower / hardware.flops_per_second));
    }
    hardware.*field = given->number();
  }
  return hardware;
}

Json hardware_to_json(const Hardware& hardware) {
  Json json;
  for (const auto& [key, field] : kFields) json[std::string(key)] = hardware.*field;
  return json;
}

}  // namespace canzona
