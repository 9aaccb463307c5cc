#pragma once

#include <functional>
#include <memory>
#include <optional>

#include "schemas/support/error.h"

namespace canzona {

enum class LogLevel { kOff, kError, kWarning, kInfo, kDebug };

/// One owner's log. It is in no registry, so nothing else in the process can turn it on or redirect it.
class Log {
 public:
  using Sink = std::function<void(LogLevel, const std::string& line)>;

  /// Off.
  Log() = default;
  /// Each line starts with the rank, if there is one. With no sink, lines go to standard error with the time.
  Log(LogLevel level, std::optional<int> rank, Sink sink = {});

  bool shows(LogLevel level) const { return level <= level_; }
  template <class... Args>
  void operator()(LogLevel level, fmt::format_string<Args...> format, Args&&... args) const {
    if (shows(level)) write_(level, fmt::format(format, std::forward<Args>(args)...));
  }

 private:
  LogLevel level_ = LogLevel::kOff;
  Sink write_;
};

}  // namespace canzona
