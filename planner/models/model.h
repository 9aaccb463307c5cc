#pragma once

#include <functional>
#include <string>

#include "schemas/plan.h"

namespace canzona {

/// From the text of a config that no family describes to that of a live model. An Error says why it cannot.
using ConfigImporter = std::function<std::string(const std::string&)>;

/// The manifest of a built-in name, a manifest, a config.json, a safetensors file or index, or a folder that
/// holds one. The result is valid, and depends on the contents alone, never on the path.
/// `is_layout_given` says that options.layout is the user's choice, and not the default.
Manifest load_model(const std::string& model, const ModelOptions& options,
                    const ConfigImporter& importer = {}, bool is_layout_given = false);

/// The same for the text of a manifest or a config.json. `source` names it in errors.
Manifest parse_model(std::string text, const std::string& source, const ModelOptions& options,
                     const ConfigImporter& importer = {}, bool is_layout_given = false);

/// A plan of version 1 was made before models were read with heads, latent parts, towers and today's update
/// rule. Takes those choices out of `model` where `planned` differs only by them, so that it is not out of
/// date.
void keep_earlier_defaults(const Manifest& planned, Manifest& model);
/// The same for a plan before version 3, which had no parts for Gated DeltaNet and gated attention.
void keep_gated_tensors_whole(const Manifest& planned, Manifest& model);

}  // namespace canzona
