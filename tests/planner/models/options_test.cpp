#include "tests/planner/models/helpers.h"

namespace canzona {
namespace {

Manifest small(const ModelOptions& options) {
  return parse_model(R"({"tensors": [
      {"name": "embed.weight", "shape": [100, 8]},
      {"name": "layers.2.fc.weight", "shape": [8, 8]},
      {"name": "layers.2.fc.bias", "shape": [8]},
      {"name": "layers.5.fc.weight", "shape": [8, 8]},
      {"name": "layers.9.fc.weight", "shape": [8, 8]},
      {"name": "table[0]", "shape": [8, 8]},
      {"name": "head.weight", "shape": [100, 8], "tied_to": "embed.weight"}]})",
                     "small.json", options);
}

std::vector<std::string> matrices(const ModelOptions& options) {
  Manifest manifest = small(options);
  validate(manifest);
  std::erase_if(manifest.tensors, [](const Tensor& tensor) { return tensor.update != Update::kMatrix; });
  return names_in(manifest);
}

using Strings = std::vector<std::string>;

TEST_CASE("--layers keeps the first layers, and everything outside the layers") {
  const Manifest one = small({.layers = 1});
  CHECK(names_in(one) ==
        Strings{"embed.weight", "layers.2.fc.weight", "layers.2.fc.bias", "table[0]", "head.weight"});
  CHECK(has_note(one, "first 1 of 3 layers"));
  CHECK(small({.layers = 3}) == small({}));
  CHECK(load_model("qwen3-0.6b", {.layers = 2}).tensors.size() == 2 * 8 + 3);
  CHECK_ERROR(small({.layers = 4}), "--layers is 4, but the model has 3 layers");
  CHECK_ERROR(small({.layers = -1}), "--layers is -1");
}

TEST_CASE("--layers does not drop a tensor that a kept one is tied to") {
  CHECK_ERROR(parse_model(R"({"tensors": [{"name": "h.0.w", "shape": [4], "tied_to": "h.1.w"},
                                          {"name": "h.1.w", "shape": [4]}]})",
                          "m", {.layers = 1}),
              "--layers 1 drops \"h.1.w\"");
}

TEST_CASE("Patterns override the update rule, and --elementwise wins") {
  CHECK(matrices({.elementwise = {"layers.[25].*", "table[0]"}}) == Strings{"layers.9.fc.weight"});
  CHECK(matrices({.matrix = {"*"}, .elementwise = {"layers.*", "t*"}}) ==
        Strings{"embed.weight", "head.weight"});
}

TEST_CASE("A pattern on either name of a tied tensor sets both") {
  const std::string name = GENERATE("embed.*", "head.*");
  CHECK(matrices({.matrix = {name}, .elementwise = {"layers.*", "t*"}}) ==
        Strings{"embed.weight", "head.weight"});
}

/// The parts of a fused tensor that get AdamW, or "all".
Strings adamw_parts(const ModelOptions& options) {
  const Manifest manifest = parse_model(R"({"tensors": [
      {"name": "h.0.q_proj.weight", "shape": [8, 8], "fused": {"kind": "gate", "names": ["q", "gate"], "sizes": [4, 4]}},
      {"name": "h.0.fc1.weight", "shape": [8, 8], "fused": {"kind": "fc1", "names": ["gate", "up"], "sizes": [4, 4]}}]})",
                                        "m", options);
  validate(manifest);
  const Tensor& tensor = manifest.tensors[0];
  return tensor.update == Update::kMatrix ? tensor.fused->elementwise : Strings{"all"};
}

TEST_CASE("A pattern can name a part, unless its brackets match as a set of characters") {
  CHECK(adamw_parts({.elementwise = {"*.q_proj.weight[gate]"}}) == Strings{"gate"});
  CHECK(adamw_parts({.elementwise = {"*.weight[gate]", "*.weight[q]"}}) == Strings{"all"});
  CHECK(adamw_parts({.elementwise = {"*q_proj*[gate]"}}) == Strings{"all"});  // "weight" ends in one of those
  CHECK_ERROR(adamw_parts({.elementwise = {"*.q_proj.weight[k]"}}), "has the parts q, gate");
  CHECK_ERROR(small({.elementwise = {"*.fc.weight[q]"}}), "has no parts");
}

TEST_CASE("A recipe's patterns may match nothing, and the user's win") {
  CHECK(small({.recipe = "qwen3.8"}) == small({}));
  CHECK(adamw_parts({.recipe = "qwen3.8"}) == Strings{"gate"});
  CHECK(adamw_parts({.matrix = {"*.q_proj.weight[gate]"}, .recipe = "qwen3.8"}).empty());
  CHECK(adamw_parts({.matrix = {"*.q_proj.weight"}, .recipe = "qwen3.8"}).empty());
  CHECK(adamw_parts({.matrix = {"*"}, .elementwise = {"*.weight[q]"}, .recipe = "qwen3.8"}) == Strings{"q"});
}

TEST_CASE("A pattern that changes nothing is an error") {
  CHECK_ERROR(small({.elementwise = {"fc"}}), "--elementwise \"fc\" matches no tensor");
  CHECK_ERROR(small({.matrix = {"*.bias"}}), "--matrix \"*.bias\" matches no matrix");
}

}  // namespace
}  // namespace canzona
