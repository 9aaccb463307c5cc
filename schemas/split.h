#pragma once

#include "schemas/manifest.h"

namespace canzona {

/// Which parts of tensors are separate matrices. As text it is a list of qkv, fc1, mla, gdn, gate, heads and
/// shards; "all" is qkv and fc1, and heads implies qkv.
struct Split {
  bool qkv = true;
  bool fc1 = false;
  bool mla = false;
  bool heads = false;
  bool gdn = false;
  bool gate = false;
  bool shards = false;  // each TP shard of a matrix, so that the update depends on the topology
  /// The side of Shampoo's tiles, if each is a matrix with a host of its own. That does not change
  /// the update, so the planner decides it, and it is no part of the text.
  int64_t tile = 0;

  bool separates(FusedKind kind) const;
};

Split parse_split(std::string_view text);
std::string name_of(Split split);

}  // namespace canzona
