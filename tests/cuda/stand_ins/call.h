#pragma once

// What every stand-in shares: the lock, the switches, the random numbers, and the way to fail a test.

#include <fmt/format.h>

#include <mutex>
#include <random>
#include <string>

namespace canzona::stand_in {

/// Ends the process with a status that the product never uses, so that no handler can hide a broken rule.
[[noreturn]] void stop(const std::string& message);

template <class... Args>
void require(bool holds, fmt::format_string<Args...> format, Args&&... args) {
  if (!holds) stop(fmt::format(format, std::forward<Args>(args)...));
}

/// A value from CANZONA_STAND_INS="name=value,name=value", or "". docs/cuda.md lists the names.
std::string switch_text(const std::string& name);
double switch_number(const std::string& name, double otherwise);

std::mt19937& generator();
/// From 0 to bound - 1.
int random_below(int bound);

bool on_first_thread();
void count(const std::string& name);

/// Marks a scope as the stand-ins' own work, whose allocations are not the product's.
class Inside {
 public:
  Inside() { ++depth; }
  Inside(const Inside&) = delete;
  ~Inside() { --depth; }
  static inline thread_local int depth = 0;
};

/// One call of a vendor's function. All state of the stand-ins is used under its lock.
class Call {
 public:
  explicit Call(const char* name);
  /// Whether the test wants this call to return an error.
  bool fails() const { return fails_; }
  /// Lets other threads call, for a moment.
  void pause();

 private:
  Inside inside_;
  std::unique_lock<std::mutex> lock_;
  bool fails_ = false;
};

}  // namespace canzona::stand_in
