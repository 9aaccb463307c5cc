#pragma once

#include <algorithm>
#include <filesystem>
#include <random>

#include "planner/models/model.h"
#include "schemas/support/files.h"
#include "tests/catch.h"

namespace canzona {

using Shape = std::vector<int64_t>;

/// A temporary folder that is removed with its contents.
class Folder {
 public:
  Folder()
      : path_(std::filesystem::temp_directory_path() /
              fmt::format("canzona-{:08x}", std::random_device()())) {
    std::filesystem::create_directory(path_);
  }
  Folder(const Folder&) = delete;
  Folder& operator=(const Folder&) = delete;
  ~Folder() {
    std::error_code ignored;
    std::filesystem::remove_all(path_, ignored);
  }

  std::string path() const { return path_.string(); }

  /// Returns the file's path.
  std::string write(const std::string& name, std::string_view contents) const {
    const std::string file = (path_ / name).string();
    File(file, File::Mode::kWrite).write(contents);
    return file;
  }

 private:
  std::filesystem::path path_;
};

inline Tensor tensor_named(const Manifest& manifest, const std::string& name) {
  const auto found = std::ranges::find(manifest.tensors, name, &Tensor::name);
  INFO(name);
  REQUIRE(found != manifest.tensors.end());
  return *found;
}

inline std::vector<std::string> names_in(const Manifest& manifest) {
  std::vector<std::string> names(manifest.tensors.size());
  std::ranges::transform(manifest.tensors, names.begin(), &Tensor::name);
  return names;
}

inline bool has_note(const Manifest& manifest, std::string_view text) {
  return std::ranges::any_of(manifest.notes,
                             [&](const std::string& note) { return note.find(text) != note.npos; });
}

}  // namespace canzona
