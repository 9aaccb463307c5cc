#pragma once

#include "schemas/manifest.h"

namespace canzona {

/// Which parts of tensors are separate matrices. As text it is a list of qkv, fc1, mla and heads; "all" is
/// qkv and fc1, and heads implies qkv.
struct Split {
  bool qkv = true;
  bool fc1 = false;
  bool mla = false;
  bool heads = false;

  bool separates(FusedKind kind) const;
};

Split parse_split(std::string_view text);
std::string name_of(Split split);

}  // namespace canzona
