#include "runtime/api/boundary.h"
#include "runtime/api/setup.h"
#include "schemas/support/clock.h"
#include "schemas/support/files.h"

using namespace canzona;

namespace {

constexpr int kPasses = 3;
constexpr std::string_view kFrequency = "precondition_frequency";

/// One rank that holds `copies` matrices of one shape.
std::shared_ptr<const RankLayout> solitary_layout(const RankLayout& real, Settings settings, int64_t rows,
                                                  int64_t cols, int copies) {
  Plan plan;
  plan.options.optimizer = real.plan->options.optimizer;
  plan.options.settings = std::move(settings);
  plan.costs[{rows, cols}] = {};
  Bucket& bucket = plan.buffers.emplace_back().buckets.emplace_back();
  for (int i = 0; i < copies; ++i) {
    plan.manifest.tensors.push_back(
        {.name = std::to_string(i), .shape = {rows, cols}, .update = Update::kMatrix});
    bucket.slots.push_back({i, bucket.numel, {Task{}}});
    bucket.numel += round_up(rows * cols, kTensorAlignment);
  }
  bucket.slices = {{0, 0, bucket.numel}};
  return std::make_shared<const RankLayout>(std::make_shared<const Plan>(std::move(plan)), 0, real.dtype);
}

/// Nanoseconds of one step with fresh, random gradients: a factorisation's time depends on its input.
double timed_step(Engine& engine, uint64_t& seed) {
  Device& device = engine.session().device();
  std::vector<float> gradient(engine.layout().tensors[0].numel);
  for (const LocalTensor& tensor : engine.layout().tensors) {
    for (float& value : gradient)
      value =
          static_cast<float>(static_cast<int64_t>(seed = seed * 6364136223846793005U + 1) >> 40) * 0x1p-23F;
    device.upload(engine.flat().gradients + 4 * tensor.offset, gradient.data(), 4 * tensor.numel);
  }
  const int64_t begin = monotonic_nanoseconds();
  engine.step({});
  device.finish();
  return static_cast<double>(monotonic_nanoseconds() - begin);
}

double median(std::vector<double> values) {
  std::ranges::sort(values);
  return values[values.size() / 2];
}

/// For one matrix. An optimizer that refreshes its preconditioner is timed with and without a refresh.
double measure(const RankLayout& real, const canzona_config& given, int64_t rows, int64_t cols, int copies) {
  const Settings settings =
      complete_settings(real.plan->options.optimizer, given_settings(*real.plan, given, 0, true));
  const canzona_config config{.backend = given.backend,
                              .threads = given.threads,
                              .timeout_seconds = given.timeout_seconds,
                              .optimizer = given.optimizer,
                              .cuda_device = given.cuda_device,
                              .cuda_stream = given.cuda_stream,
                              .sgemm = given.sgemm};
  const std::unique_ptr<Engine> engine =
      make_engine(solitary_layout(real, settings, rows, cols, copies), config);
  uint64_t seed = 1;
  const bool refreshes = settings.contains(kFrequency);
  if (refreshes) engine->controls().set(0, kFrequency, 1);
  if (settings.contains("start_preconditioning_step"))
    engine->controls().set(0, "start_preconditioning_step", 1);
  timed_step(*engine, seed);  // a first step touches the memory, and does other work
  double time = timed_step(*engine, seed);
  if (refreshes && number_of(settings, kFrequency) > 1) {
    engine->controls().set(0, kFrequency, 1e9);
    const double plain = timed_step(*engine, seed);
    time = plain + std::max(0.0, time - plain) / number_of(settings, kFrequency);
  }
  return time / copies;
}

}  // namespace

canzona_status canzona_calibrate(const canzona_plan* plan, const canzona_config* config, const char* path) {
  return guarded([&] {
    const RankLayout& layout = *required(plan, "plan").layout;
    const std::string target = required_text(path, "path");
    const canzona_config given = config != nullptr ? take(config, "config") : canzona_config{};
    std::map<std::pair<int64_t, int64_t>, int64_t> counts;
    for_each_matrix(*layout.plan, [&](const PlannedMatrix& m) { ++counts[{m.matrix.rows, m.matrix.cols}]; });
    CostTable table{layout.plan->options.optimizer, layout.plan->costs};
    const int64_t batch_elements = traits_of(given).batch_elements;
    // In passes over all shapes, so that a slow spell of the machine does not fall on one of them.
    std::map<std::pair<int64_t, int64_t>, std::vector<double>> times;
    for (int pass = 0; pass < kPasses; ++pass) {
      for (const auto& [shape, cost] : table.shapes) {
        // Small matrices run in batches, so they are timed in about the number that a rank will have.
        const int64_t room = batch_elements / (shape.first * shape.second);
        const int64_t copies = std::max<int64_t>(
            1, std::min({room, counts[shape] / layout.plan->topology.world(), int64_t{256}}));
        times[shape].push_back(measure(layout, given, shape.first, shape.second, static_cast<int>(copies)));
      }
    }
    for (auto& [shape, cost] : table.shapes)
      cost.nanoseconds = std::max<int64_t>(1, static_cast<int64_t>(median(times[shape])));
    write_file_atomically(target, write_cost_table(table));
  });
}

canzona_status canzona_write_costs(const canzona_plan* plan, const canzona_optimizer* optimizer,
                                   const char* path) {
  return guarded([&] {
    const canzona_optimizer model = take(optimizer, "optimizer");
    const std::unique_ptr<Optimizer> checked = make_callback_optimizer(model);
    if (model.flops == nullptr) reject("the optimizer has no flops function");
    CostTable table{lower(model.name), required(plan, "plan").layout->plan->costs};
    for (auto& [shape, cost] : table.shapes) {
      const std::vector<StateField> state = checked->state(shape.first, shape.second, {});
      cost = {std::max<int64_t>(1, model.flops(model.user, shape.first, shape.second)),
              state.empty() ? 0 : 4 * state[0].rows};
    }
    write_file_atomically(required_text(path, "path"), write_cost_table(table));
  });
}
