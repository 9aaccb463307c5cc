#pragma once

#include <string>

#include "schemas/plan.h"

namespace canzona {

/// The manifest of a built-in name, a manifest, a config.json, a safetensors file or index, or a folder that
/// holds one. The result is valid, and depends on the contents alone, never on the path.
Manifest load_model(const std::string& model, const ModelOptions& options);

/// The same for the text of a manifest or a config.json. `source` names it in errors.
Manifest parse_model(std::string text, const std::string& source, const ModelOptions& options);

/// A plan of version 1 was made before models were read with heads, latent parts, towers and today's update
/// rule. Takes those choices out of `model` where `planned` differs only by them, so that it is not out of
/// date.
void keep_earlier_defaults(const Manifest& planned, Manifest& model);

}  // namespace canzona
