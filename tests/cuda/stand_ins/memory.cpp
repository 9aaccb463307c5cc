#include "tests/cuda/stand_ins/memory.h"

#include <sys/mman.h>
#include <unistd.h>

#include <csignal>
#include <cstring>
#include <map>
#include <memory>

#include "tests/cuda/stand_ins/call.h"
#include "tests/cuda/stand_ins/handles.h"

namespace canzona::stand_in {
namespace {

constexpr std::size_t kAreaBytes = std::size_t{1} << 35;  // addresses are never used twice
constexpr std::size_t kAlignment = 256;                   // all that CUDA promises

struct Block {
  static constexpr const char* kKind = "device allocation";
  std::size_t bytes = 0;
  std::size_t reserved = 0;  // whole pages
};

char* area = nullptr;
std::size_t used = 0;
bool is_accessible = false;
std::map<const char*, Block*> blocks;

void on_fault(int number, siginfo_t* fault, void* /*context*/) {
  if (is_device_address(fault->si_addr)) stop("host code touched device memory");
  std::signal(number, SIG_DFL);
}

void reserve_area() {
  void* mapped = mmap(nullptr, kAreaBytes, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  require(mapped != MAP_FAILED, "cannot reserve addresses for device memory");
  area = static_cast<char*>(mapped);
  struct sigaction action{};
  action.sa_sigaction = on_fault;
  action.sa_flags = SA_SIGINFO;
  sigaction(SIGSEGV, &action, nullptr);
}

}  // namespace

void* allocate(std::size_t bytes) {
  if (area == nullptr) reserve_area();
  const std::size_t page = getpagesize();
  auto* block = make_handle<Block>();
  *block = {bytes, (bytes + kAlignment) / page * page + page};
  char* first = area + used + kAlignment;
  used += block->reserved;
  require(used <= kAreaBytes, "out of addresses for device memory");
  blocks[first] = block;
  set_accessible(true);
  std::memset(first, kPoison, bytes);
  set_accessible(false);
  return first;
}

void release(void* memory) {
  const auto found = blocks.find(static_cast<char*>(memory));
  require(found != blocks.end(), "cudaFree: {} is not a live allocation", memory);
  destroy(found->second);
  madvise(static_cast<char*>(memory) - kAlignment, found->second->reserved, MADV_DONTNEED);
  blocks.erase(found);
}

void discard(void* first, std::size_t bytes) {
  const std::size_t page = getpagesize();
  if (std::align(page, page, first, bytes) != nullptr) madvise(first, bytes / page * page, MADV_DONTNEED);
}

bool is_device_address(const void* address) {
  return area != nullptr &&
         reinterpret_cast<std::uintptr_t>(address) - reinterpret_cast<std::uintptr_t>(area) < kAreaBytes;
}

void check_range(const void* first, std::size_t bytes, std::string_view user) {
  require(is_device_address(first), "{}: {} is a host pointer", user, first);
  const auto* begin = static_cast<const char*>(first);
  const auto after = blocks.upper_bound(begin);
  const bool inside = after != blocks.begin() && bytes < kAreaBytes &&
                      begin + bytes <= std::prev(after)->first + std::prev(after)->second->bytes;
  require(inside, "{}: {} bytes at {} are not inside a live allocation", user, bytes, first);
}

void set_accessible(bool accessible) {
  if (accessible == is_accessible || area == nullptr) return;
  is_accessible = accessible;
  require(mprotect(area, used, accessible ? PROT_READ | PROT_WRITE : PROT_NONE) == 0, "mprotect failed");
}

}  // namespace canzona::stand_in
