#include "schemas/hardware.h"

#include <algorithm>
#include <filesystem>
#include <nlohmann/json.hpp>

#include "schemas/support/error.h"

namespace canzona {
namespace {

enum class Measure { kFlopRate, kByteRate, kSeconds, kShare };

struct Figure {
  std::string_view key;
  double Hardware::* field;
  Measure measure;
  bool always_written;
};
constexpr Figure kFigures[]{
    {"flops_per_second", &Hardware::flops_per_second, Measure::kFlopRate, true},
    {"tf32_flops_per_second", &Hardware::tf32_flops_per_second, Measure::kFlopRate, true},
    {"fp32_flops_per_second", &Hardware::fp32_flops_per_second, Measure::kFlopRate, true},
    {"memory_bytes_per_second", &Hardware::memory_bytes_per_second, Measure::kByteRate, true},
    {"tp_bytes_per_second", &Hardware::tp_bytes_per_second, Measure::kByteRate, true},
    {"dp_bytes_per_second", &Hardware::dp_bytes_per_second, Measure::kByteRate, true},
    {"latency_seconds", &Hardware::latency_seconds, Measure::kSeconds, true},
    {"launch_seconds", &Hardware::launch_seconds, Measure::kSeconds, false},
    {"hop_seconds", &Hardware::hop_seconds, Measure::kSeconds, false},
    {"network_hop_seconds", &Hardware::network_hop_seconds, Measure::kSeconds, false},
    {"collective_share", &Hardware::collective_share, Measure::kShare, false}};

struct Series {
  std::string_view key;
  Curve Hardware::* field;
  Measure measure;
};
constexpr Series kSeries[]{{"product_efficiency", &Hardware::product_efficiency, Measure::kShare},
                           {"link_efficiency", &Hardware::link_efficiency, Measure::kShare},
                           {"eigh_seconds", &Hardware::eigh_seconds, Measure::kSeconds},
                           {"qr_seconds", &Hardware::qr_seconds, Measure::kSeconds}};

Hardware unnamed_hardware(Processor processor) {
  return processor == Processor::kGpu ? Hardware() : Hardware{100e9, 100e9, 100e9, 20e9, 2e9, 2e9, 200e-6};
}

Curve read_curve(const JsonNode& node, Measure measure) {
  Curve curve;
  for (const JsonNode& point : node.items()) {
    const std::vector<JsonNode> pair = point.is_array() ? point.items() : std::vector<JsonNode>();
    if (pair.size() != 2) point.refuse("a point is [size, value]");
    const double size = pair[0].number();
    const double value = pair[1].number();
    if (size < 1 || (!curve.empty() && size <= curve.back().first))
      pair[0].refuse("sizes must be at least 1, and ascend");
    if (measure == Measure::kShare && !(value >= 1e-9 && value <= 1))
      pair[1].refuse("must be a share of the full rate: above 0, and at most 1");
    if (value < 0) pair[1].refuse("must be at least 0");
    curve.emplace_back(size, value);
  }
  return curve;
}

void read_figure(const JsonNode& node, const Figure& figure, Hardware& hardware) {
  const double value = node.number();
  const double least = figure.measure == Measure::kFlopRate || figure.measure == Measure::kByteRate ? 1 : 0;
  if (value < least) node.refuse(fmt::format("must be at least {}", least));
  if (figure.measure == Measure::kShare && value > 0.9) node.refuse("must be a share from 0 to 0.9");
  if (figure.field == &Hardware::flops_per_second) {
    for (double* slower : {&hardware.tf32_flops_per_second, &hardware.fp32_flops_per_second})
      *slower = std::max(1.0, value * (*slower / hardware.flops_per_second));
  }
  hardware.*figure.field = value;
}

}  // namespace

Hardware default_hardware(Processor processor) {
  return processor == Processor::kGpu ? hardware_of(Gpu::kH100) : unnamed_hardware(processor);
}

Hardware read_hardware(const JsonNode& node, Processor processor) {
  node.allow_keys({"base", "name", "gpus_per_node", "flops_per_second", "tf32_flops_per_second",
                   "fp32_flops_per_second", "memory_bytes_per_second", "tp_bytes_per_second",
                   "dp_bytes_per_second", "latency_seconds", "launch_seconds", "hop_seconds",
                   "network_hop_seconds", "collective_share", "product_efficiency", "link_efficiency",
                   "eigh_seconds", "qr_seconds"});
  const auto base = node.find("base");
  Hardware hardware = base ? hardware_of(base->choice<Gpu>()) : unnamed_hardware(processor);
  const auto name = node.find("name");
  hardware.name = name ? name->string() : "";  // with other figures, it is no longer its base
  if (const auto count = node.find("gpus_per_node"))
    hardware.gpus_per_node = count->small_integer(0, kMaxRanks);
  for (const Figure& figure : kFigures) {
    if (const auto given = node.find(figure.key)) read_figure(*given, figure, hardware);
  }
  for (const Series& series : kSeries) {
    if (const auto given = node.find(series.key)) hardware.*series.field = read_curve(*given, series.measure);
  }
  return hardware;
}

Hardware load_hardware(const std::string& source, Processor processor) {
  std::error_code absent;
  const bool is_file =
      source.find_first_of("./") != std::string::npos ||
      (std::filesystem::exists(source, absent) && !std::filesystem::is_directory(source, absent));
  if (is_file) return read_hardware(JsonDocument::load(source).root(), processor);
  return within("--hardware names no file", [&] { return hardware_of(parse_enum<Gpu>(source)); });
}

Json hardware_to_json(const Hardware& hardware) {
  Json json;
  if (!hardware.name.empty()) json["name"] = hardware.name;
  if (hardware.gpus_per_node > 0) json["gpus_per_node"] = hardware.gpus_per_node;
  for (const Figure& figure : kFigures) {
    if (figure.always_written || hardware.*figure.field != 0)
      json[std::string(figure.key)] = hardware.*figure.field;
  }
  for (const Series& series : kSeries) {
    for (const auto& [size, value] : hardware.*series.field)
      json[std::string(series.key)].push_back({size, value});
  }
  return json;
}

std::vector<std::string> doubts_about(const Hardware& hardware) {
  std::vector<std::string> doubts;
  for (const auto& [key, field, measure, always_written] : kFigures) {
    const double value = hardware.*field;
    const auto doubt = [&, key = key](std::string_view unit) {
      doubts.push_back(fmt::format("The hardware profile's {} is {}, but its unit is {}.", key, value, unit));
    };
    // The slower rates may only have followed the first.
    const bool follows = field != &Hardware::flops_per_second && hardware.flops_per_second < 1e7;
    if (measure == Measure::kFlopRate && value < 1e7 && !follows) doubt("FLOP/s: 989 TFLOP/s is 989e12");
    if (measure == Measure::kByteRate && value < 1e7) doubt("bytes a second: 450 GB/s is 450e9");
    if (measure == Measure::kSeconds && value >= 0.02) doubt("seconds: 30 microseconds is 30e-6");
  }
  for (const Series& series : kSeries) {
    const auto is_slow = [](const auto& point) { return point.first <= 2048 && point.second >= 5; };
    const Curve& curve = hardware.*series.field;
    if (const auto slow = std::ranges::find_if(curve, is_slow); slow != curve.end()) {
      doubts.push_back(
          fmt::format("The hardware profile's {} has {} for a side of {}, but its unit is seconds.",
                      series.key, slow->second, slow->first));
    }
  }
  return doubts;
}

}  // namespace canzona
