#include "planner/cli/idle_flags.h"

#include <algorithm>

namespace canzona {
namespace {

class IdleFlags {
 public:
  IdleFlags(const Request& request, const Manifest& manifest)
      : given_(request.given), options_(request.options), topology_(request.topology), manifest_(manifest) {}

  void of_strategy() {
    const std::string under = "under --strategy " + name_of(options_.strategy);
    const bool joint = options_.strategy == Strategy::kJoint;
    for (const std::string_view flag : {"--alpha", "--cost"}) {
      note(flag, options_.strategy != Strategy::kLbAsc,
           under + (joint ? ", except on the lb-asc plan that it starts from" : "") +
               ". It is for --strategy lb-asc");
    }
    note("--share", !joint, under + ", which shares nothing");
    note("--keep-order", !joint, under + ", which always keeps the order");
  }

  void of_model() {
    const Topology& t = topology_;
    const bool muon = options_.optimizer == "muon";
    // Only a config or a built-in gives its manifest a name.
    note("--layout", !manifest_.imported || manifest_.name.empty(), "here: only a config has more than one");
    note("--share", !muon, "here: only Muon's matrices can be shared");
    note("--share", muon && t.host_group_size() == 1, "without --tp or --fsdp");
    note("--recipe", !muon,
         "on the settings, as its own are Muon's. Its split and its choice of tensors apply");
    note("--collectives", t.replicas() == 1 && t.ep * t.etp == t.tp,
         "with one replica, as no bucket travels");
    note("--dtype", none([](const Tensor& tensor) { return !tensor.dtype; }),
         "here: every tensor has its own");
    note("--gradient-dtype",
         none([&](const Tensor& tensor) { return tensor.dtype.value_or(options_.dtype) == DType::kBf16; }),
         "on fp32 parameters, whose gradients are always fp32");
    for (const std::string_view flag : {"--etp", "--expert-dim"})
      note(flag, none([](const Tensor& tensor) { return tensor.experts > 0; }), "on a model without experts");
    note("--gpus-per-node", t.world() == 1, "on one GPU");
  }

  void of_split() {
    const auto text = given_.find("--split");
    if (text == given_.end()) return;
    const Topology& t = topology_;
    for (const std::string& word : split_text(text->second, ',')) {
      const Split split = parse_split(word);
      const auto is_cut = [&](const Tensor& tensor) {
        const bool expert = tensor.experts > 0;
        const int ways =
            t.mesh ? (expert ? t.mesh->etp : t.mesh->tp) : (t.fsdp ? 1 : (expert ? t.etp : t.tp));
        if (tensor.update != Update::kMatrix) return false;
        if (split.shards) return ways > 1 && tensor.tp_dim >= tensor.row_dim();
        return tensor.fused && split.separates(tensor.fused->kind);
      };
      if (name_of(split) == "none" || split.heads || !none(is_cut))
        continue;  // heads are refused if there are none
      notes.push_back(fmt::format("--split {} has no effect: {}.", name_of(split),
                                  split.shards ? "--tp cuts no matrix" : "no matrix has such parts"));
    }
  }

  void of_settings() {
    if (!given_.contains("--set")) return;
    const Settings all =
        within("--set", [&] { return complete_settings(options_.optimizer, options_.settings); });
    const auto setting = [&](std::string_view name, bool is_idle, std::string_view why) {
      if (is_idle && options_.settings.contains(name))
        notes.push_back(fmt::format("--set {} has no effect {}.", name, why));
    };
    if (options_.optimizer == "muon") {
      const bool rows = number_of(all, "normalize_rows") != 0;
      setting("normalize_axis", !rows, "without normalize_rows");
      for (const std::string_view name : {"normalize_beta2", "normalize_eps"})
        setting(name, !rows && number_of(all, "normalize_elements") == 0,
                "without normalize_rows or normalize_elements");
      setting("weight_decay", word_of(all, "weight_decay_mode") == "hyperball", "under hyperball");
    } else if (options_.optimizer == "shampoo") {
      const std::string& grafting = word_of(all, "grafting");
      const bool adapts = grafting != "none" && grafting != "sgd";
      setting("grafting_eps", !adapts, "with grafting=" + grafting);
      setting("grafting_beta2", !adapts || grafting == "adagrad", "with grafting=" + grafting);
    }
  }

  std::vector<std::string> notes;

 private:
  void note(std::string_view flag, bool is_idle, std::string_view why) {
    if (is_idle && given_.contains(flag)) notes.push_back(fmt::format("{} has no effect {}.", flag, why));
  }
  bool none(const std::function<bool(const Tensor&)>& test) const {
    return std::ranges::none_of(manifest_.tensors, [&](const Tensor& t) { return t.trained() && test(t); });
  }

  const decltype(Request::given)& given_;
  const PlanOptions& options_;
  const Topology& topology_;
  const Manifest& manifest_;
};

}  // namespace

std::vector<std::string> idle_flags(const Request& request, const Manifest& manifest, bool compares) {
  IdleFlags flags(request, manifest);
  if (!compares) flags.of_strategy();
  flags.of_model();
  flags.of_split();
  flags.of_settings();
  return std::move(flags.notes);
}

}  // namespace canzona
