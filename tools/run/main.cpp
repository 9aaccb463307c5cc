#include <cstdlib>
#include <filesystem>

#include "planner/cli/flags.h"
#include "schemas/support/files.h"
#include "tools/run/dry.h"

namespace canzona::run {
namespace {

/// Returns an exit status if there is nothing to run.
std::optional<int> parse(int argc, char** argv, RunOptions& o) {
  CLI::App app(
      "A stand-in trainer: steps a plan with synthetic gradients, and times and checks it.\n"
      "Start as many ranks as the plan has: mpirun -n WORLD canzona-run PLAN",
      "canzona-run");
  app.set_version_flag("--version", "canzona-run " CANZONA_VERSION);
  std::vector<std::string> settings;
  app.add_option("PLAN", o.plan, "A plan file")->required();
  add_choice<BackendName>(&app, "--backend", o.backend,
                          "Where to compute; dry only counts and prices, in one process (default: cpu)");
  add_count(&app, "--steps", o.steps, 0, INT32_MAX, "Steps to take, after any that were loaded (default: 3)");
  CLI::Option* verify =
      app.add_flag("--verify", o.verify, "Compare the weights with an fp64 reference from step 0");
  CLI::Option* load = app.add_option("--load", o.load, "Start from this checkpoint")->type_name("DIR");
  CLI::Option* save = app.add_option("--save", o.save, "Write a checkpoint at the end")->type_name("DIR");
  add_choice<DType>(&app, "--dtype", o.dtype,
                    "Parameter type; bf16 also lets Muon multiply in bf16 (default: the plan's)");
  add_choice<DType>(&app, "--wire", o.wire, "Type of gradients and updates in transit (default: fp32)");
  add_choice<DType>(&app, "--tp-wire", o.tp_wire,
                    "Type of matrices between shards and hosts (default: that of --wire)");
  add_count(&app, "--gathers-ahead", o.gathers_ahead, 0, INT32_MAX,
            "Buckets whose all-gather starts before they are awaited (default: 0, all; 1 in a dry run with "
            "one queue)");
  add_choice<Registration>(&app, "--register", o.registration,
                           "Register the flat buffers with NCCL (default: none)");
  app.add_flag("--offload", o.offload, "Move the state to the host and back before each step");
  app.add_flag("--lion", o.lion, "Give the element-wise tensors Lion in place of AdamW");
  add_real(&app, "--scale-rows", o.scale_rows, 0,
           "After the last step, multiply every third row of each matrix by X, as QK-clip does")
      ->excludes(save);
  app.add_flag("--verbose", o.verbose, "Log the plan's hash, library versions, memory and each collective");
  add_list(&app, "--set", settings, "NAME=VALUE",
           "A setting of the matrix optimizer, over the plan's; may repeat");
  add_real(&app, "--clip", o.clip, 0, "Clip the global gradient norm to X");
  add_count(&app, "--threads", o.threads, 1, 4096,
            "CPU threads for each rank (default: its share of the cores)");
  add_real(&app, "--timeout", o.timeout_seconds, 0.001, "Seconds to wait for another rank (default: 600)");
  CLI::Option* trace = app.add_option("--trace", o.trace, "Write a Perfetto trace")->type_name("FILE");
  app.add_flag_callback(
         "--no-phases", [&] { o.phases = false; },
         "Time whole steps only; on a GPU, timing phases slows them")
      ->excludes(trace);
  app.add_flag("--json", o.json, "Print the times as JSON");
  app.add_option("--calibrate", o.calibrate,
                 "In one process, time each shape and write a table for `canzona plan --cost-table`")
      ->type_name("FILE")
      ->excludes(verify)
      ->excludes(load)
      ->excludes(save)
      ->excludes(trace);
  std::vector<std::string> ranks;
  const std::array for_dry{
      add_list(&app, "--rank", ranks, "N",
               "A rank to play; may repeat (default: the slowest by the plan's estimate)"),
      app.add_option("--hardware", o.hardware, "h100, h200, b200, gb200 or a profile, in place of the plan's")
          ->type_name("NAME|FILE"),
      add_count(&app, "--gpus-per-node", o.gpus_per_node, 1, kMaxRanks,
                "GPUs that NVLink joins, in place of the profile's"),
      add_count(&app, "--tokens", o.tokens, 0, INT32_MAX,
                "On each GPU, in the forward pass that awaits the gathers (default: 16384)"),
      add_count(&app, "--queues", o.queues, 1, 32,
                "Hardware queues, as CUDA_DEVICE_MAX_CONNECTIONS; any above 1 are enough (default: 8)")};
  for (CLI::Option* option : for_dry) option->group("With --backend dry");
  app.footer("Exit status: 0 for success, 1 for a failed check or run, 2 for bad input or usage.");
  try {
    reject_empty_values({argv + 1, argv + argc});
    app.parse(argc, argv);
  } catch (const CLI::ParseError& error) {
    if (error.get_exit_code() != 0) reject_unknown_flags(app);
    return app.exit(error) == 0 ? 0 : 2;
  }
  const bool dry = o.backend == BackendName::kDry;
  for (const CLI::Option* option : for_dry) {
    if (!dry && option->count() > 0) reject("{} needs --backend dry", option->get_name());
  }
  for (const char* flag :
       {"--verify", "--load", "--save", "--calibrate", "--scale-rows", "--offload", "--register"}) {
    if (dry && app.count(flag) > 0) reject("{} needs data, and --backend dry has none", flag);
  }
  for (const std::string& rank : ranks)
    o.ranks.push_back(static_cast<int>(
        std::min<int64_t>(within("--rank", [&] { return parse_quantity(rank); }), INT32_MAX)));
  o.settings = within("--set", [&] { return parse_settings(settings); });
  for (const std::string& output : {o.trace, o.calibrate}) {
    std::error_code absent;
    if (std::filesystem::equivalent(o.plan, output, absent))
      reject("{} is the plan; write to another file", output);
    if (std::filesystem::equivalent(o.hardware, output, absent))
      reject("{} is the hardware profile; write to another file", output);
  }
  return std::nullopt;
}

int train(const RunOptions& options, const World& world) {
  Trainer trainer(options, world);
  if (!options.calibrate.empty()) {
    if (world.size > 1) reject("--calibrate runs in one process; start it without mpirun");
    fmt::print(stderr, "timing {} shapes\n", trainer.plan.costs.size());
    trainer.calibrate();
    fmt::print(stderr, "wrote {}\n", options.calibrate);
    return 0;
  }
  trainer.start();
  if (!options.load.empty()) trainer.runtime().load(options.load);
  trainer.print_warnings(world.rank == 0);
  Progress progress(world.rank == 0);
  std::vector<StepTime> times;
  for (int64_t step = 1; step <= options.steps; ++step) {
    constexpr size_t kTimedSteps = 1000;
    StepTime time = trainer.step();
    if (times.size() < kTimedSteps) times.push_back(std::move(time));
    progress("step", step, options.steps);
  }
  if (options.scale_rows != 1) trainer.scale_rows();
  if (!options.save.empty()) trainer.runtime().save(options.save);

  const std::vector<std::string> reports =
      world.gather(rank_report(times, trainer.rank_plan.info(), trainer.runtime().memory()));
  if (world.rank == 0) fmt::print("{}", format_reports(reports, options.json));
  std::fflush(stdout);
  if (!options.trace.empty()) {
    const std::vector<std::string> events = world.gather(trainer.timing.events());
    if (world.rank == 0) write_file_atomically(options.trace, format_trace(events));
  }
  return !options.verify || verify(trainer) ? 0 : 1;
}

int report(const std::exception& error, bool bad_input) {
  std::fprintf(stderr, "canzona-run: %s\n", error.what());
  return bad_input ? 2 : 1;
}

}  // namespace
}  // namespace canzona::run

int main(int argc, char** argv) {
  using namespace canzona;
  std::optional<run::World> world;
  int status = 0;
  try {
    run::RunOptions options;
    if (const std::optional<int> done = run::parse(argc, argv, options)) return *done;
    if (options.backend == run::BackendName::kDry) {
      run::run_dry(options);
      return 0;
    }
    setenv("NCCL_LAUNCH_ORDER_IMPLICIT", "1", 0);  // as a trainer should
    world.emplace().timeout_seconds = options.timeout_seconds;
    status = run::train(options, *world);
    std::fflush(stdout);
    world->finish();
    return status;
  } catch (const Failure& error) {
    status = run::report(error, error.status() == CANZONA_BAD_INPUT || error.status() == CANZONA_FILE_ERROR);
  } catch (const Error& error) {
    status = run::report(error, error.fault() == Fault::kInput || error.fault() == Fault::kFile);
  } catch (const std::exception& error) {
    status = run::report(error, false);
  }
  if (world) world->abort(status);
  return status;
}
