#include "schemas/split.h"

namespace canzona {

bool Split::separates(FusedKind kind) const {
  const std::array by_kind{qkv || fc1 || mla || gdn || gate, qkv, fc1, mla, gdn, gate};
  return by_kind[static_cast<int>(kind)];
}

Split parse_split(std::string_view text) {
  constexpr Names<9> kWords{"none", "qkv", "fc1", "all", "heads", "mla", "gdn", "gate", "shards"};
  Split split{.qkv = false};
  const std::vector<std::string> words = split_text(text, ',');
  for (const std::string& given : words) {
    const std::string_view word = kWords[parse_choice(given, kWords)];
    if (word == "none" && words.size() > 1) reject("none cannot go with another value");
    split.qkv |= word == "qkv" || word == "all" || word == "heads";
    split.fc1 |= word == "fc1" || word == "all";
    split.mla |= word == "mla";
    split.heads |= word == "heads";
    split.gdn |= word == "gdn";
    split.gate |= word == "gate";
    split.shards |= word == "shards";
  }
  return split;
}

std::string name_of(Split split) {
  std::string text;
  const auto add = [&](bool wanted, std::string_view word) {
    if (wanted) text.append(text.empty() ? "" : ",").append(word);
  };
  const bool all = split.qkv && split.fc1 && !split.heads;
  add(split.heads, "heads");
  add(split.qkv && !split.heads, all ? "all" : "qkv");
  add(split.fc1 && !all, "fc1");
  add(split.mla, "mla");
  add(split.gdn, "gdn");
  add(split.gate, "gate");
  add(split.shards, "shards");
  return text.empty() ? "none" : text;
}

}  // namespace canzona
