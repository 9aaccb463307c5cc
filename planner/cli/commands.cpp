#include "planner/cli/commands.h"

#include <algorithm>
#include <filesystem>
#include <istream>
#include <ostream>

#include "planner/cli/idle_flags.h"
#include "planner/models/model.h"
#include "planner/models/name_sharding.h"
#include "planner/models/prediction.h"
#include "planner/planner.h"
#include "planner/report/compare.h"
#include "planner/report/diff.h"
#include "schemas/support/files.h"

namespace canzona {
namespace {

std::string read_input(const Console& console) {
  std::string text;
  std::string chunk(1 << 16, '\0');
  while (console.in.read(chunk.data(), std::ssize(chunk)).gcount() > 0) {
    text.append(chunk, 0, console.in.gcount());
    if (std::ssize(text) > kMaxFileBytes)
      reject("the input is larger than the limit of {}", format_bytes(kMaxFileBytes));
  }
  return text;
}

Manifest read_model(const std::string& model, const ModelOptions& options, bool is_layout_given,
                    const Console& console) {
  return model == "-"
             ? parse_model(read_input(console), "the model", options, console.importer, is_layout_given)
             : load_model(model, options, console.importer, is_layout_given);
}

void log_plan(const Request& request, const Plan& plan) {
  if (!request.log.shows(LogLevel::kInfo)) return;
  request.log(LogLevel::kInfo,
              "plan {}, format {}: {}, {}, {} tensors in {} buffers, at most {} of state on a GPU", plan.hash,
              plan.version, describe(plan.topology), printable(plan.options.optimizer),
              plan.manifest.tensors.size(), plan.buffers.size(),
              format_bytes(static_cast<double>(std::ranges::max(state_bytes(plan, plan.options.dtype)))));
}

Plan open_plan(const std::string& path, const Request& request, const Console& console) {
  Plan plan = path == "-" ? read_plan(JsonDocument(read_input(console), "the plan")) : load_plan(path);
  log_plan(request, plan);
  return plan;
}

void print_note(const std::string& note, const Console& console) {
  console.err << "note: " << printable(note) << '\n';
}

std::optional<CostTable> open_cost_table(const Request& request) {
  if (request.cost_table.empty()) return std::nullopt;
  return read_cost_table(JsonDocument::load(request.cost_table).root());
}

Manifest read_model_with_notes(const Request& request, const Console& console, bool compares = false) {
  Manifest manifest =
      read_model(request.model, request.options.model, request.given.contains("--layout"), console);
  request.log(LogLevel::kInfo, "read {}: {} tensors, {} parameters", printable(request.model),
              manifest.tensors.size(), format_count(manifest.parameters()));
  if (request.prediction_stage >= 0) place_prediction_layers(manifest, request.prediction_stage);
  for (const std::string& note : notes_on(manifest, request.topology, request.options.split))
    print_note(note, console);
  for (const std::string& note : idle_flags(request, manifest, compares)) print_note(note, console);
  return manifest;
}

void emit(const std::string& path, const std::string& text, const Request& request, const Console& console) {
  if (path.empty() || path == "-") {
    console.out << text;
    return;
  }
  for (const std::string& input : {request.model, request.plan, request.cost_table, request.hardware}) {
    std::error_code absent;
    if (std::filesystem::equivalent(input, path, absent))
      reject("{} is an input too; write to another file", path);
  }
  // A model may be read from several files in its folder. Only what this command writes is replaced there.
  std::error_code absent;
  const std::filesystem::path model = request.model;
  const bool several = std::filesystem::is_directory(model, absent) || request.model.ends_with(".index.json");
  const auto folder =
      std::filesystem::absolute(request.model.ends_with(".index.json") ? model / ".." : model, absent)
          .lexically_normal();
  if (several && std::filesystem::is_regular_file(path, absent) &&
      std::filesystem::equivalent(std::filesystem::absolute(path).parent_path(), folder, absent)) {
    const std::string_view kind = std::string_view(text).substr(0, text.find(','));  // its "format" line
    std::string start(kind.size(), '\0');
    const File existing(path, File::Mode::kRead);
    if (existing.size() >= std::ssize(start)) existing.read_at(0, start.data(), std::ssize(start));
    if (start != kind) reject("{} may be part of the model; write to another file", path);
  }
  write_file_atomically(path, text);
}

/// The search would take long for such a model, so this goes first, by a sample of its tensors.
void require_room_in_a_file(const Manifest& manifest) {
  constexpr size_t kEvery = 997;
  if (manifest.tensors.size() < 100 * kEvery) return;
  Manifest sample;
  double slots = 0;
  for (size_t i = 0; i < manifest.tensors.size(); i += kEvery) {
    const Tensor& tensor = sample.tensors.emplace_back(manifest.tensors[i]);
    const size_t least_keys = tensor.update == Update::kMatrix ? 68 : 30;  // bytes of a slot beside its name
    if (tensor.trained()) slots += static_cast<double>(tensor.name.size() + least_keys);
  }
  if ((static_cast<double>(write_manifest(sample).size()) + slots) * kEvery > kMaxFileBytes) {
    reject(
        "a plan for {} tensors would pass the limit of {} on a file; stack each layer's experts in one "
        "tensor, as --layout hf does",
        format_count(count_of(manifest.tensors)), format_bytes(kMaxFileBytes));
  }
}

}  // namespace

int plan_command(const Request& request, const Console& console) {
  const std::optional<CostTable> table = open_cost_table(request);
  Manifest manifest = read_model_with_notes(request, console);
  require_room_in_a_file(manifest);
  const Plan plan =
      make_plan(std::move(manifest), request.topology, request.options, table ? &*table : nullptr);
  require_solvable(plan);
  const std::string text = write_plan(plan);
  if (request.log.shows(LogLevel::kInfo)) log_plan(request, read_plan(JsonDocument(text, "the plan")));
  if (std::ssize(text) > kMaxFileBytes)
    reject("the plan would pass the limit of {} on a file", format_bytes(kMaxFileBytes));
  emit(request.output, text, request, console);
  const Analysis analysis(plan);
  if (const auto note = memory_note(plan, analysis.state_bytes)) print_note(*note, console);
  const bool could_share = plan.options.optimizer == "muon" && plan.topology.host_group_size() > 1;
  if (plan.options.share == Share::kAlways && could_share && analysis.shared == 0)
    print_note("Nothing is shared. That takes shards that cut a matrix's long side alone.", console);
  if (!request.output.empty() && request.output != "-") {
    console.err << fmt::format("wrote {}: {}, busiest GPU {} ({})\n", request.output, describe(plan.topology),
                               format_load(plan, analysis.load[analysis.busiest_gpu]), verdict(analysis));
  }
  return 0;
}

int inspect_command(const Request& request, const Console& console) {
  const Plan plan = open_plan(request.plan, request, console);
  if (request.csv) {
    console.out << table_csv(plan, *request.csv);
  } else if (!request.html.empty()) {
    emit(request.html, html_page(plan, Analysis(plan)), request, console);
  } else {
    console.out << (request.json ? summary_json : summary_text)(plan, Analysis(plan));
  }
  return 0;
}

int compare_command(const Request& request, const Console& console) {
  const std::optional<CostTable> table = open_cost_table(request);
  const std::vector<Method> methods = compare(read_model_with_notes(request, console, true), request.topology,
                                              request.options, table ? &*table : nullptr);
  console.out << (request.json ? comparison_json : comparison_text)(methods, request.topology);
  return 0;
}

int check_command(const Request& request, const Console& console) {
  const Plan plan = open_plan(request.plan, request, console);
  const Analysis analysis(plan);
  std::vector<std::pair<bool, std::string>> findings{{true, "valid, with hash " + plan.hash}};
  if (!request.model.empty()) {
    const bool has_megatrons_names = plan.manifest.tensors[0].name == "embedding.word_embeddings.weight";
    Manifest model = read_model(request.model, plan.options.model, has_megatrons_names, console);
    if (plan.version < 3) keep_gated_tensors_whole(plan.manifest, model);
    if (plan.version == 1) keep_earlier_defaults(plan.manifest, model);
    if (const int stage = prediction_stage(plan.manifest); stage >= 0 && prediction_stage(model) < 0)
      place_prediction_layers(model, stage);  // as the plan's layout string did
    const std::string change = describe_difference(plan.manifest, model);
    findings.emplace_back(change.empty(), change.empty() ? "up to date with the model"
                                                         : "out of date: " + change + "; plan again");
  }
  if (request.max_imbalance) {
    const double ratio = imbalance(analysis.load);
    findings.emplace_back(ratio <= *request.max_imbalance * (1 + 1e-12),
                          fmt::format("imbalance {:.4f} against a limit of {}: the busiest GPU is {}", ratio,
                                      *request.max_imbalance, verdict(analysis)));
  }
  if (const int64_t limit = request.options.max_state_bytes; limit > 0) {
    const auto fullest = std::ranges::max_element(analysis.state_bytes);
    findings.emplace_back(
        *fullest <= limit,
        fmt::format("state memory {} ({} bytes) on GPU {} against a limit of {}",
                    format_bytes(static_cast<double>(*fullest)), *fullest,
                    fullest - analysis.state_bytes.begin(), format_bytes(static_cast<double>(limit))));
  }
  if (const int64_t limit = request.options.max_total_bytes; limit > 0) {
    const std::vector<Footprint> all = footprints(plan);
    const auto fullest = std::ranges::max_element(all, {}, &Footprint::total);
    findings.emplace_back(
        fullest->total() <= limit,
        fmt::format(
            "total memory {} ({} bytes) on GPU {} against a limit of {}: {}; activations are not counted",
            format_bytes(static_cast<double>(fullest->total())), fullest->total(), fullest - all.begin(),
            format_bytes(static_cast<double>(limit)), describe(*fullest)));
  }
  for (const auto& [holds, text] : findings) console.out << (holds ? "ok    " : "FAIL  ") << text << '\n';
  return std::ranges::all_of(findings, [](const auto& finding) { return finding.first; }) ? 0 : 1;
}

int diff_command(const Request& request, const Console& console) {
  if (request.plan == "-" && request.new_plan == "-") reject("only one of OLD and NEW can be standard input");
  const Plan before = open_plan(request.plan, request, console);
  const Plan after = open_plan(request.new_plan, request, console);
  const DiffStyle style =
      request.json ? DiffStyle::kJson : (request.markdown ? DiffStyle::kMarkdown : DiffStyle::kText);
  console.out << diff(before, after, style);
  return 0;
}

int manifest_command(const Request& request, const Console& console) {
  emit(request.output, write_manifest(read_model_with_notes(request, console)), request, console);
  return 0;
}

}  // namespace canzona
