#include "schemas/support/files.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <filesystem>
#include <random>
#include <system_error>

#include "schemas/support/error.h"
#include "schemas/support/text.h"

namespace canzona {
namespace fs = std::filesystem;

File::File(std::string path, Mode mode)
    : path_(std::move(path)),
      descriptor_(::open(path_.c_str(),
                         O_CLOEXEC | (mode == Mode::kRead ? O_RDONLY : O_WRONLY | O_CREAT | O_TRUNC), 0666)) {
  if (descriptor_ < 0) raise(mode == Mode::kRead ? "open" : "create");
}

File::~File() { ::close(descriptor_); }

void File::raise(std::string_view action) const {
  const std::string reason = std::generic_category().message(errno);
  fail(Fault::kFile, "{}: cannot {}: {}", path_, action, reason);
}

int64_t File::size() const {
  struct stat status{};
  if (::fstat(descriptor_, &status) != 0) raise("read");
  return status.st_size;
}

void File::read_at(int64_t offset, void* into, int64_t bytes) const {
  for (int64_t done = 0; done < bytes;) {
    const ssize_t got = ::pread(descriptor_, static_cast<char*>(into) + done, bytes - done, offset + done);
    if (got < 0 && errno == EINTR) continue;
    if (got < 0) raise("read");
    if (got == 0) fail(Fault::kFile, "{}: truncated: it ends before byte {}", path_, offset + bytes);
    done += got;
  }
}

std::string File::read_all() {
  std::string contents;
  std::string chunk(1 << 16, '\0');
  for (int64_t known = size(); known <= kMaxFileBytes; known = std::ssize(contents)) {
    const ssize_t got = ::read(descriptor_, chunk.data(), chunk.size());
    if (got < 0 && errno == EINTR) continue;
    if (got < 0) raise("read");
    if (got == 0) return contents;
    contents.append(chunk, 0, got);
  }
  reject("{}: larger than the limit of {}", path_, format_bytes(kMaxFileBytes));
}

void File::write(std::string_view bytes) {
  while (!bytes.empty()) {
    const ssize_t put = ::write(descriptor_, bytes.data(), bytes.size());
    if (put < 0 && errno == EINTR) continue;
    if (put < 0) raise("write");
    bytes.remove_prefix(put);
  }
}

void File::sync() {
  if (::fsync(descriptor_) != 0 && errno != EINVAL) raise("write");  // EINVAL: nothing to sync here
}

std::string read_file(const std::string& path) { return File(path, File::Mode::kRead).read_all(); }

void write_file_atomically(const std::string& path, std::string_view contents) {
  std::error_code error;
  const fs::file_status existing = fs::status(path, error);
  if (fs::exists(existing) && !fs::is_regular_file(existing)) {
    File(path, File::Mode::kWrite).write(contents);  // a pipe or a device is written to, never replaced
    return;
  }
  fs::path target = fs::exists(existing) ? fs::canonical(path, error) : fs::absolute(path, error);
  if (error) fail(Fault::kFile, "{}: cannot write: {}", path, error.message());
  if (!fs::is_directory(target.parent_path(), error)) {
    fail(Fault::kFile, "{}: cannot write: there is no folder {}", path, target.parent_path().string());
  }
  const std::string temporary = fmt::format("{}.{:08x}.tmp", target.string(), std::random_device()());
  try {
    File file(temporary, File::Mode::kWrite);
    file.write(contents);
    file.sync();
    if (fs::exists(existing)) fs::permissions(temporary, existing.permissions(), error);
    fs::rename(temporary, target, error);
    if (error) fail(Fault::kFile, "{}: cannot write: {}", path, error.message());
  } catch (...) {
    fs::remove(temporary, error);
    throw;
  }
  within(path + " is in place, but may not survive a crash",
         [&] { File(target.parent_path(), File::Mode::kRead).sync(); });
}

}  // namespace canzona
