#include <filesystem>

#include "schemas/support/files.h"
#include "tests/catch.h"
#include "tests/plans.h"

using namespace canzona;

namespace {

int64_t read_size(const std::string& bytes) {
  return JsonDocument(bytes, "f.json").root()["size"].integer(0, kMaxCost);
}

std::string widen(const std::string& ascii, size_t width, bool big_endian) {
  std::string wide;
  for (const char c : ascii)
    wide += big_endian ? std::string(width - 1, '\0') + c : c + std::string(width - 1, '\0');
  return wide;
}

}  // namespace

TEST_CASE("JSON as people save it") {
  const std::string clean = R"({"size": 4096})";
  for (const std::string& bytes :
       {clean, "\xef\xbb\xbf" + clean, "\xff\xfe" + widen(clean, 2, false),
        "\xfe\xff" + widen(clean, 2, true), widen(clean, 2, false), widen(clean, 4, true),
        std::string("{\r\n \"size\": 4096.0,\r\n}\r\n"), std::string(R"({"size": "4096"})"),
        std::string("// a: b\n{\"size\": /* [ */ 4.096e3} # }"),
        std::string(R"({"a": [Infinity, -Infinity, NaN,], "b//": "#,]", "size": 4096})")}) {
    CHECK(read_size(bytes) == 4096);
  }
}

TEST_CASE("bad JSON is refused with its cause") {
  CHECK_ERROR(read_size(" \n"), "f.json: the file is empty");
  CHECK_ERROR(read_size(R"({"size": 40)"), "truncated");
  CHECK_ERROR(read_size(R"({"si)"), "truncated");
  CHECK_ERROR(read_size("{\n\"size\": 1 2}"), "line 2");
  CHECK_ERROR(read_size("{\"\xe9\": 1}"), "not UTF-8");
  CHECK_ERROR(read_size("```json\n{}\n```"), "code fence");
  CHECK_ERROR(read_size(R"({"a": {"b": 1}, "size": 1, "size": 2})"), "\"size\" appears twice");
  CHECK_ERROR(read_size(std::string(100000, '[')), "limit of 64");
  CHECK_ERROR(read_size(R"({"size": 1.5})"), "size: expected a whole number");
  CHECK_ERROR(read_size(R"({"size": Infinity})"), "found \"Infinity\"");
  CHECK_ERROR(read_size(R"({"size": 18446744073709551615})"), "expected a whole number");
}

TEST_CASE("quantities") {
  CHECK(parse_quantity("512MiB") == 512 << 20);
  CHECK(parse_quantity(" 1.5 gb") == 1'500'000'000);
  CHECK(parse_quantity("40M") == 40'000'000);
  CHECK(parse_quantity("4e7") == 40'000'000);
  CHECK(parse_quantity("4096.0") == 4096);
  CHECK(parse_quantity("9007199254740993") == 9007199254740993);
  for (const char* bad : {"", "-1", "1.5", "1,000", "5 parsecs", "inf", "nan", "1e30", "MiB", "1MiBs"})
    CHECK_ERROR(parse_quantity(bad), "not a whole number");
}

TEST_CASE("a manifest's defaults") {
  const Manifest m =
      manifest_of(R"({"name": "embed.weight", "shape": [9, 4]}, {"name": "h.0.fc.weight", "shape": [4, 4]},
    {"name": "h.1.conv.weight", "shape": [4, 1, 3]}, {"name": "h.1.experts.w", "shape": [2, 4, 4]}, {"name": "h.1.bias", "shape": [4]},
    {"name": "h.1.attention.output.weight", "shape": [4, 4]}, {"name": "lm_head.weight", "shape": [9, 4], "tied_to": "embed.weight"})");
  std::string rules;
  for (const Tensor& tensor : m.tensors)
    rules += tensor.update == Update::kElementwise ? 'e' : (tensor.stacked ? 's' : 'm');
  CHECK(rules == "emmseme");
  CHECK(m.tensors[2].layer == 1);
  CHECK(m.parameters() == 36 + 16 + 12 + 32 + 4 + 16);
  CHECK(read_manifest(JsonDocument(write_manifest(m), "").root(), "") == m);
}

TEST_CASE("a bad manifest names the tensor") {
  const auto with = [](const std::string& keys) {
    return manifest_of(R"({"name": "a", "shape": [2]}, {"name": "fc", )" + keys + "}");
  };
  CHECK_ERROR(with(R"("shape": [256, 64], "tp_dim": 2)"),
              R"(model.json: tensors[1] "fc": tp_dim is 2, but the shape [256, 64] has dimensions 0 and 1)");
  CHECK_ERROR(with(R"("shape": [4], "tpdim": 0)"),
              R"(tensors[1] "fc": unknown key "tpdim"; did you mean "tp_dim"?)");
  CHECK_ERROR(with(R"("shape": [4, 0])"), R"("fc": shape[1]: expected a whole number from 1)");
  CHECK_ERROR(with(R"("shape": [4294967296, 4294967296])"), "overflows");
  CHECK_ERROR(with(R"("shape": [4], "update": "Matrix")"), "is not a matrix");
  CHECK_ERROR(with(R"("shape": [6, 4], "fused": {"sizes": [2, 2]})"), "add up to 4");
  CHECK_ERROR(with(R"("shape": [6, 4], "fused": {"sizes": [3, 3], "groups": 2})"), "does not divide");
  CHECK_ERROR(with(R"("shape": [3], "tied_to": "a")"), "differs from [2]");
  CHECK_ERROR(with(R"("shape": [3], "tied_to": "fc")"), "not itself tied");
  CHECK_ERROR(with(R"("shape": [3, 3], "expert": 2, "experts": 2)"), "expert is 2");
  CHECK_ERROR(with(R"("shape": [5000000, 1, 1], "stacked": true)"), "limit of 4000000 matrices");
  CHECK_ERROR(manifest_of(R"({"name": "a", "shape": [2]}, {"name": "a", "shape": [2]})"),
              "duplicate name: tensors[0]");
}

TEST_CASE("an atomic write follows a link, keeps the mode, and leaves nothing behind") {
  namespace fs = std::filesystem;
  const fs::path folder = fs::current_path() / "atomic-write";
  fs::remove_all(folder);
  fs::create_directory(folder);
  write_file_atomically(folder / "real", "old");
  fs::permissions(folder / "real", fs::perms::owner_read | fs::perms::owner_write);
  fs::create_symlink("real", folder / "link");
  write_file_atomically(folder / "link", "new");
  CHECK(read_file(folder / "real") == "new");
  CHECK((fs::status(folder / "real").permissions() & fs::perms::others_read) == fs::perms::none);
  CHECK_ERROR(write_file_atomically(folder / "missing" / "file", ""), "there is no folder");
  CHECK(std::distance(fs::directory_iterator(folder), {}) == 2);
  fs::remove_all(folder);
}
