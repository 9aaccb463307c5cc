#include "schemas/support/log.h"

#include <cstdio>
#include <ctime>
#include <mutex>

#include "schemas/support/text.h"

namespace canzona {
namespace {

void print_with_time(LogLevel level, const std::string& line) {
  constexpr Names<5> kLevels{"off", "error", "warning", "info", "debug"};
  std::timespec now{};
  std::timespec_get(&now, TIME_UTC);
  std::tm local{};
  localtime_r(&now.tv_sec, &local);
  const std::string text =
      fmt::format("{:02}:{:02}:{:02}.{:03} {}: {}\n", local.tm_hour, local.tm_min, local.tm_sec,
                  now.tv_nsec / 1'000'000, kLevels[static_cast<size_t>(level)], line);
  std::fputs(text.c_str(), stderr);
}

}  // namespace

Log::Log(LogLevel level, std::optional<int> rank, Sink sink) : level_(level) {
  write_ = [prefix = rank ? fmt::format("rank {}: ", *rank) : "",
            sink = sink ? std::move(sink) : print_with_time,
            turn = std::make_shared<std::mutex>()](LogLevel line_level, const std::string& message) {
    const std::scoped_lock lock(*turn);
    sink(line_level, prefix + message);
  };
}

}  // namespace canzona
