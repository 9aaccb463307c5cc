#pragma once

#include <string>
#include <string_view>

#include "schemas/support/numbers.h"

namespace canzona {

/// An open file. Every failure is an Error that names the path.
class File {
 public:
  enum class Mode { kRead, kWrite };
  File(std::string path, Mode mode);
  File(const File&) = delete;
  File& operator=(const File&) = delete;
  ~File();

  int64_t size() const;
  /// Reads exactly `bytes`, or fails.
  void read_at(int64_t offset, void* into, int64_t bytes) const;
  /// Reads to the end, which also works for pipes. Refuses more than kMaxFileBytes.
  std::string read_all();
  void write(std::string_view bytes);
  /// Returns once the contents are on the disk.
  void sync();

 private:
  [[noreturn]] void raise(std::string_view action) const;
  std::string path_;
  int descriptor_;
};

std::string read_file(const std::string& path);

/// Leaves either the old file or the whole new one, whatever happens.
void write_file_atomically(const std::string& path, std::string_view contents);

}  // namespace canzona
