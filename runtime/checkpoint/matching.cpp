#include "runtime/checkpoint/matching.h"

#include <map>

namespace canzona {
namespace {

std::string list_names(const std::vector<std::string>& names) {
  constexpr size_t kShown = 20;
  std::string text;
  for (size_t i = 0; i < std::min(kShown, names.size()); ++i)
    text += fmt::format("{}\"{}\"", i > 0 ? ", " : "", printable(names[i]));
  return names.size() > kShown ? fmt::format("{} and {} more", text, names.size() - kShown) : text;
}

/// Empty if the tensor's state has the same meaning in both.
std::string_view changed_rule(const Tensor& tensor, const Tensor& saved) {
  if (saved.update == Update::kMatrix && tensor.update != Update::kMatrix) {
    return "were matrices when they were saved, so their AdamW state starts afresh. To restore the old rule, "
           "name them in --matrix, or in plan_options={\"matrix\": [...]}";
  }
  if (saved.update != tensor.update) {
    return "had AdamW when they were saved, so their state starts afresh. To restore the old rule, name them "
           "in --elementwise, or in plan_options={\"elementwise\": [...]}";
  }
  const bool parts_differ = (saved.fused && tensor.fused && saved.fused != tensor.fused) ||
                            saved.has_elementwise_parts() != tensor.has_elementwise_parts();
  if (saved.row_dim() != tensor.row_dim() || (tensor.update == Update::kMatrix && parts_differ)) {
    return "had other parts when they were saved, so their state starts afresh. To keep it, plan from the "
           "manifest in the checkpoint's plan.json";
  }
  return "";
}

/// Into how many matrices `--split shards` cuts each of the tensor's.
int separate_shards(const Plan& plan, const Tensor& tensor) {
  const Topology& t = plan.topology;
  if (!plan.options.split.shards || tensor.update != Update::kMatrix || tensor.tp_dim < tensor.row_dim())
    return 1;
  if (t.mesh) return tensor.experts > 0 ? t.mesh->etp : t.mesh->tp;
  return t.fsdp ? 1 : (tensor.experts > 0 ? t.etp : t.tp);
}

}  // namespace

Matching match_tensors(const Plan& run, const Plan& saved) {
  if (saved.options.optimizer != run.options.optimizer) {
    reject("it was saved by {}, and this plan is for {}", printable(saved.options.optimizer),
           printable(run.options.optimizer));
  }
  const auto index = index_by_name(run.manifest);
  Matching matching{std::vector<Matching::Entry>(run.manifest.tensors.size())};
  std::map<std::string_view, std::vector<std::string>> changes;
  for (int s = 0; s < count_of(saved.manifest.tensors); ++s) {
    const Tensor& then = saved.manifest.tensors[s];
    if (!then.trained()) continue;
    const auto found = index.find(then.name);
    if (found == index.end())
      reject("it is another model's checkpoint: it also has \"{}\"", printable(then.name));
    const Tensor& now = run.manifest.tensors[found->second];
    if (!now.trained()) {
      changes["are frozen or tied now, so their saved weights are not loaded"].push_back(now.name);
      continue;
    }
    if (then.shape != now.shape) {
      reject("it is another model's checkpoint: \"{}\" is {} there and {} here", printable(now.name),
             format_shape(then.shape), format_shape(now.shape));
    }
    const std::string_view change = changed_rule(now, then);
    matching.tensors[found->second] = {s, change.empty() ? Matching::kEverything : Matching::kWeights};
    if (!change.empty()) changes[change].push_back(now.name);
    if (!change.empty() || separate_shards(run, now) == separate_shards(saved, then)) continue;
    const bool muon = run.options.optimizer == "muon";
    matching.tensors[found->second].restores = muon ? Matching::kMomentum : Matching::kWeights;
    changes[muon ? "had other TP shards, and under --split shards those are the matrices, so their update "
                   "changes. They "
                   "keep their momentum"
                 : "had other TP shards, and under --split shards those are the matrices, so their update "
                   "changes and "
                   "their state starts afresh"]
        .push_back(now.name);
  }
  for (size_t t = 0; t < matching.tensors.size(); ++t) {
    if (const Tensor& tensor = run.manifest.tensors[t]; tensor.trained() && matching.tensors[t].saved < 0) {
      changes
          ["were frozen, tied or absent when it was saved, so they keep their weights and their state starts "
           "afresh"]
              .push_back(tensor.name);
    }
  }
  for (const auto& [change, names] : changes)
    matching.warnings.push_back(fmt::format("these tensors {}: {}", change, list_names(names)));
  return matching;
}

}  // namespace canzona
