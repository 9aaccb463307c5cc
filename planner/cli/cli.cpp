#include <algorithm>

#include "planner/cli/commands.h"
#include "planner/cli/flags.h"
#include "planner/cli/stage_layout.h"
#include "planner/models/recipes.h"

namespace canzona {
namespace {

/// Flags that only make sense together, and are resolved after parsing.
struct Loose {
  int dp = 0;
  int fsdp = 0;
  int etp = 0;
  int expert_dim = -1;
  int gpus_per_node = 0;
  StageLayout layout;
  std::vector<std::string> settings;
};

/// With --fsdp and --ep alone, experts have grids of their own wherever the replicas can be divided among the
/// expert ranks. Otherwise FSDP and EP share one mesh.
void resolve_topology(const Loose& loose, Topology& t) {
  if (loose.dp == 0 && loose.fsdp == 0) reject("--dp is required");
  t.dp = std::max(loose.dp, 1);
  if (!loose.layout.layers.empty() && t.vpp == 1 && t.pp > 1 && count_of(t.stage_layers) % t.pp == 0)
    t.vpp = count_of(t.stage_layers) / t.pp;  // as Megatron infers it
  t.fsdp = loose.fsdp > 0;
  if (loose.expert_dim >= 0 && !t.fsdp) reject("--expert-dim needs --fsdp");
  const int64_t in_grids = int64_t{t.ep} * (loose.etp > 0 ? loose.etp : loose.fsdp);
  if (t.fsdp && (t.tp > 1 || loose.expert_dim >= 0 || int64_t{t.dp} * t.cp * loose.fsdp % in_grids != 0)) {
    if (int64_t{t.tp} * loose.fsdp > kMaxRanks)
      reject("--fsdp x --tp passes the limit of {} ranks", kMaxRanks);
    t.mesh = {t.tp, t.ep, loose.etp > 0 ? loose.etp : (t.ep > 1 ? 1 : t.tp), std::nullopt};
    if (loose.expert_dim >= 0) t.mesh->expert_dim = loose.expert_dim;
    t.ep = 1;
    t.etp = t.tp *= loose.fsdp;
    return;
  }
  if (t.fsdp) t.tp = loose.fsdp;
  t.etp = loose.etp > 0 ? loose.etp : t.tp;
}

/// What the user has not given, the recipe gives. Its patterns are applied with the model's.
void resolve_recipe(Request& r) {
  PlanOptions& o = r.options;
  if (o.model.recipe.empty()) return;
  const Recipe& recipe = find_recipe(o.model.recipe);
  if (!r.given.contains("--split")) o.split = parse_split(recipe.split);
  if (o.optimizer == "muon") o.settings.merge(parse_settings(recipe.settings));
}

void add_model_flags(CLI::App* app, Request& r) {
  app->add_option("MODEL", r.model,
                  "A built-in name such as qwen3-32b, a manifest, a config.json, a safetensors file or "
                  "index, or a folder")
      ->required();
  ModelOptions& o = r.options.model;
  add_choice<Layout>(app, "--layout", o.layout, "Tensor names and fusion for a config (default: megatron)")
      ->group("Model");
  add_count(app, "--layers", o.layers, 1, kMaxTensors, "Keep only the first N layers")->group("Model");
  app->add_flag("--mtp", o.mtp, "Include a config's multi-token prediction layers")->group("Model");
  std::string names;
  for (const Recipe& recipe : recipes()) names.append(names.empty() ? "" : "|").append(recipe.name);
  add_flag_with(app, "--recipe", names, "Muon's settings, the split and what gets AdamW; other flags win",
                [&o](const std::string& text) { o.recipe = find_recipe(text).name; })
      ->group("Model");
  add_list(app, "--matrix", o.matrix, "PATTERN",
           "Give matching tensors, or NAME[part], the matrix rule; may repeat")
      ->group("Model");
  add_list(app, "--elementwise", o.elementwise, "PATTERN",
           "Give matching tensors, or NAME[part], AdamW; may repeat")
      ->group("Model");
}

void add_topology_flags(CLI::App* app, Topology& t, Loose& loose) {
  const auto size = [&](const std::string& name, int& target, const std::string& help) {
    return add_count(app, name, target, 1, kMaxRanks, help)->group("Topology");
  };
  size("--dp", loose.dp, "Data-parallel replicas; required, except with --fsdp (default there: 1)");
  size("--tp", t.tp, "Tensor-parallel ranks");
  size("--fsdp", loose.fsdp, "Shard every tensor, or each TP shard of it, on dimension 0");
  size("--pp", t.pp, "Pipeline stages");
  size("--vpp", t.vpp, "Virtual stages on each pipeline rank");
  add_flag_with(
      app, "--stage-layers", "N,N,...",
      "Layers in each (virtual) stage, or a layout of Megatron's such as Ett|tt|ttL (default: even)",
      [&t, &loose](const std::string& text) {
        if (is_stage_layout(text)) {
          loose.layout = parse_stage_layout(text);
          t.stage_layers = loose.layout.layers;
          return;
        }
        for (const std::string& field : split_text(text, ','))
          t.stage_layers.push_back(std::min<int64_t>(parse_quantity(field), kMaxTensors + 1));
      })
      ->group("Topology");
  size("--cp", t.cp, "Context-parallel ranks");
  size("--ep", t.ep, "Expert-parallel ranks");
  size("--etp", loose.etp,
       "Expert tensor-parallel ranks (default: --tp, but 1 where --fsdp and --ep share a mesh)");
  add_count(app, "--expert-dim", loose.expert_dim, 0, 1,
            "With --fsdp: the dimension of a stack of experts that it cuts (default: 0 if there are enough)")
      ->group("Topology");
}

void add_planning_flags(CLI::App* app, Request& r, Loose& loose) {
  add_model_flags(app, r);
  add_topology_flags(app, r.topology, loose);
  PlanOptions& o = r.options;
  for (CLI::Option* option :
       {add_flag_with(app, "--optimizer", "muon|shampoo|soap", "The matrix optimizer (default: muon)",
                      [&o](const std::string& text) { o.optimizer = lower(text); }),
        add_list(app, "--set", loose.settings, "NAME=VALUE",
                 "An optimizer setting, such as max_preconditioner_dim=8192; may repeat"),
        add_flag_with(app, "--split", "none|qkv|fc1|all|heads|mla|gdn|gate|shards",
                      "Parts of tensors that are separate matrices; several go with commas (default: qkv)",
                      [&o](const std::string& text) { o.split = parse_split(text); }),
        add_choice<Share>(app, "--share", o.share,
                          "Which Muon matrices a TP group updates together (default: auto)"),
        add_choice<Processor>(app, "--device", o.processor,
                              "Where the plan will run, which decides Muon's precision (default: gpu)"),
        app->add_option("--hardware", r.hardware,
                        "h100, h200, b200, gb200 or a profile, by which the step is priced (default: h100)")
            ->type_name("NAME|FILE"),
        add_count(app, "--gpus-per-node", loose.gpus_per_node, 1, kMaxRanks,
                  "GPUs that NVLink joins; larger groups use the network (default: the profile's)"),
        add_choice<DType>(app, "--dtype", o.dtype,
                          "Parameter type; bf16 needs master weights (default: bf16)"),
        add_choice<DType>(app, "--gradient-dtype", o.gradient_dtype,
                          "Type of the gradient buffer, for bf16 parameters (default: fp32)"),
        add_choice<Collectives>(app, "--collectives", o.collectives,
                                "How buckets travel: by owner, or in even slices (default: auto, by price)"),
        add_count(app, "--bucket-size", o.bucket_numel, 1, kMaxCost,
                  "Elements at which a bucket closes (default: the larger of 40M and 1M x DP x CP)"),
        add_count(app, "--micro-group-cap", o.micro_group_bytes, 1, kMaxCost,
                  "Bytes that a host receives in one micro-group (default: 1GiB or the largest matrix)",
                  "SIZE"),
        add_count(app, "--max-memory", o.max_state_bytes, 1, kMaxCost, "Limit on each GPU's state memory",
                  "SIZE"),
        add_count(app, "--max-total-memory", o.max_total_bytes, 1, kMaxCost,
                  "Limit on each GPU's parameters, gradients, state and scratch; activations are not counted",
                  "SIZE"),
        app->add_option("--cost-table", r.cost_table, "Balance by these costs, from canzona-run --calibrate")
            ->type_name("FILE"),
        app->add_flag("--keep-order", o.keep_order, "Keep tensors in backward order inside each bucket"),
        add_real(app, "--alpha", o.alpha, 0, "lb-asc: 0 for even slices to 1 for level ranks (default: 1)"),
        add_choice<PaperCost>(app, "--cost", o.cost, "lb-asc: what it balances (default: numel)")}) {
    option->group("Planning");
  }
}

int parse_and_run(std::vector<std::string> arguments, const Console& console) {
  Request r;
  Loose loose;
  CLI::App app("Plans which GPU updates each matrix under Muon, Shampoo or SOAP.", "canzona");
  app.set_version_flag("--version", "canzona " CANZONA_VERSION);
  app.require_subcommand(1);
  app.footer("Exit status: 0 for success, 1 for a failed check, 2 for bad input or usage.");

  CLI::App* plan = app.add_subcommand("plan", "Write a plan for a model and a topology");
  add_planning_flags(plan, r, loose);
  add_choice<Strategy>(plan, "--strategy", r.options.strategy,
                       "Ours, the paper's, or its ablation (default: joint)")
      ->group("Planning");
  plan->add_option("-o,--output", r.output, "Where to write the plan (default: standard output)")
      ->type_name("PLAN");

  CLI::App* inspect = app.add_subcommand("inspect", "Show a plan's balance");
  inspect->add_option("PLAN", r.plan, "A plan file")->required();
  CLI::Option* json = inspect->add_flag("--json", r.json, "Print the summary as JSON");
  CLI::Option* csv = add_choice<Table>(inspect, "--csv", r.csv, "Print a table")->excludes(json);
  inspect->add_option("--html", r.html, "Write a self-contained page")
      ->type_name("FILE")
      ->excludes(json)
      ->excludes(csv);

  CLI::App* compare = app.add_subcommand("compare", "Set every strategy beside the baselines");
  add_planning_flags(compare, r, loose);
  compare->add_flag("--json", r.json, "Print JSON");

  CLI::App* check = app.add_subcommand("check", "Gate a plan in CI");
  check->add_option("PLAN", r.plan, "A plan file")->required();
  check->add_option("--model", r.model, "Fail unless the plan is for this model")->type_name("MODEL");
  add_real(check, "--max-imbalance", r.max_imbalance, 1, "Fail if max/mean work over GPUs is above X");
  add_count(check, "--max-memory", r.options.max_state_bytes, 1, kMaxCost,
            "Fail if a GPU has more state memory", "SIZE");
  add_count(check, "--max-total-memory", r.options.max_total_bytes, 1, kMaxCost,
            "Fail if a GPU has more parameters, gradients, state and scratch; activations are not counted",
            "SIZE");

  CLI::App* diff = app.add_subcommand("diff", "Say what changed between two plans");
  diff->add_option("OLD", r.plan, "A plan file")->required();
  diff->add_option("NEW", r.new_plan, "Another")->required();
  CLI::Option* diff_json = diff->add_flag("--json", r.json, "Print JSON");
  diff->add_flag("--markdown", r.markdown, "Print Markdown, for a pull request")->excludes(diff_json);

  CLI::App* manifest = app.add_subcommand("manifest", "Print a model's manifest");
  add_model_flags(manifest, r);
  manifest->add_option("-o,--output", r.output, "Where to write it (default: standard output)")
      ->type_name("FILE");

  bool verbose = false;
  for (CLI::App* command : {&app, plan, inspect, compare, check, diff, manifest})
    command->add_flag("--verbose", verbose, "Log each step to standard error");

  if (arguments.empty()) {
    console.err << app.help();
    return 2;
  }
  if (!arguments[0].starts_with('-')) {
    constexpr Names<6> kCommands{"plan", "inspect", "compare", "check", "diff", "manifest"};
    arguments[0] = kCommands[within("command", [&] { return parse_choice(arguments[0], kCommands); })];
  }
  try {
    reject_empty_values(arguments);
    std::ranges::reverse(arguments);
    app.parse(arguments);
  } catch (const CLI::ParseError& error) {
    if (error.get_exit_code() != 0)
      reject_unknown_flags(app.get_subcommands().empty() ? app : *app.get_subcommands()[0]);
    return app.exit(error, console.out, console.err) == 0 ? 0 : 2;
  }
  if (*plan || *compare) resolve_topology(loose, r.topology);
  r.prediction_stage = loose.layout.prediction_stage;
  r.options.hardware = r.hardware.empty() ? default_hardware(r.options.processor)
                                          : load_hardware(r.hardware, r.options.processor);
  if (loose.gpus_per_node > 0) r.options.hardware.gpus_per_node = loose.gpus_per_node;
  for (const std::string& doubt : doubts_about(r.options.hardware))
    console.err << "warning: " << doubt << '\n';
  r.options.settings = within("--set", [&] { return parse_settings(loose.settings); });
  for (const CLI::Option* option : app.get_subcommands()[0]->parse_order())
    r.given[option->get_name()] = option->results().back();
  resolve_recipe(r);

  r.log = Log(verbose ? LogLevel::kDebug : LogLevel::kOff, std::nullopt,
              [&](LogLevel /*level*/, const std::string& line) { console.err << "log: " << line << '\n'; });
  r.log(LogLevel::kInfo, "canzona {}", CANZONA_VERSION);
  if (*plan) return plan_command(r, console);
  if (*inspect) return inspect_command(r, console);
  if (*compare) return compare_command(r, console);
  if (*diff) return diff_command(r, console);
  return *check ? check_command(r, console) : manifest_command(r, console);
}

}  // namespace

int run_cli(std::vector<std::string> arguments, const Console& console) {
  try {
    const int status = parse_and_run(std::move(arguments), console);
    if (!console.out.flush()) fail(Fault::kFile, "cannot write to standard output");
    return status;
  } catch (const std::bad_alloc&) {
    console.err << "canzona: out of memory; try fewer layers with --layers, or a machine with more\n";
    return 2;
  } catch (const std::exception& error) {
    console.err << "canzona: " << error.what() << '\n';
    return 2;
  }
}

}  // namespace canzona
