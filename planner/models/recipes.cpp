#include "planner/models/recipes.h"

#include <nlohmann/json.hpp>

namespace canzona {

std::span<const Recipe> recipes() {
  // Dion divides its input by 1.02 times the norm. The first triple has that factor in it.
  constexpr const char* kDionCoefficients =
      "coefficients=7.9966221,-21.186509,14.381891;4.0429299,-2.8089175,0.50001785;"
      "3.8916678,-2.7724842,0.50606482;3.2857537,-2.3681295,0.46449024;2.3465413,-1.7097828,0.42323551";

  // clang-format off
  static const Recipe kTable[]{
      {"pytorch", "none"},
      {"megatron", "qkv", {"coefficients=quintic", "scale=spectral", "nesterov=false", "weight_decay=0.01"}},
      {"moonlight", "qkv", {"scale=match_rms_adamw"}},
      {"kimi-k2", "qkv", {"scale=match_rms_adamw", "nesterov=false"}},
      {"deepseek-v4", "qkv", {"coefficients=deepseek_v4", "ns_steps=10", "scale=spectral", "extra_scale=0.18"}},
      {"glm-5", "heads"},
      {"normuon", "none",
       {"normalize_rows=true", "nesterov=false", "scale=unit_rms_norm", "weight_decay=0.01", kDionCoefficients}},
      {"qwen3.8", "heads,fc1,gdn,gate",
       {"momentum=0.95", "nesterov=true", "scale=match_rms_adamw", "coefficients=polar_express", "ns_steps=8"},
       {// Attention's output gate
        "*q_proj.weight[gate]", "*linear_qkv.weight[gate]",
        // Gated DeltaNet's z, beta and decay
        "*in_proj_z.weight", "*in_proj_b.weight", "*in_proj_a.weight", "*in_proj_ba.weight",
        "*in_proj_qkvz.weight[z]", "*in_proj.weight[z]", "*in_proj.weight[beta]", "*in_proj.weight[alpha]",
        // Routers
        "*router.weight", "*router.gate.weight", "*mlp.gate.weight", "*moe.gate.weight",
        // The residual stream's gates
        "*input_mix_weight_down.weight", "*input_mix_weight_up.weight", "*block_inject_weight.weight",
        "*hyper_connection.mapping_proj.weight"}},
  };
  // clang-format on
  return kTable;
}

const Recipe& find_recipe(std::string_view name) {
  std::vector<std::string_view> names;
  for (const Recipe& recipe : recipes()) names.push_back(recipe.name);
  return recipes()[parse_choice(name, names)];
}

std::string recipe_json(const Recipe& recipe) {
  return format_json({{"name", recipe.name},
                      {"settings", settings_to_json(parse_settings(recipe.settings))},
                      {"split", recipe.split},
                      {"elementwise", recipe.elementwise}});
}

}  // namespace canzona
