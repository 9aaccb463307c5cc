#include "schemas/support/log.h"

#include <fmt/format.h>
#include <spdlog/version.h>

// A system may pair an older spdlog with a newer fmt, which has renamed this.
#if SPDLOG_VERSION < 11200 && FMT_VERSION >= 100000
namespace fmt {
template <class Char>
using basic_runtime = runtime_format_string<Char>;
}
#endif

#include <spdlog/logger.h>
#include <spdlog/sinks/base_sink.h>

#include <algorithm>
#include <array>
#include <cstdio>
#include <mutex>

namespace canzona {
namespace {

constexpr std::array kLevels{spdlog::level::off, spdlog::level::err, spdlog::level::warn, spdlog::level::info,
                             spdlog::level::debug};

class LineSink final : public spdlog::sinks::base_sink<std::mutex> {
 public:
  explicit LineSink(Log::Sink sink) : sink_(std::move(sink)) {}

 private:
  void sink_it_(const spdlog::details::log_msg& message) override {
    spdlog::memory_buf_t line;
    formatter_->format(message, line);
    const auto level = static_cast<LogLevel>(std::ranges::find(kLevels, message.level) - kLevels.begin());
    sink_(level, std::string(line.data(), line.size() - 1));  // without the newline
  }
  void flush_() override {}

  Log::Sink sink_;
};

}  // namespace

Log::Log(LogLevel level, std::optional<int> rank, Sink sink) : level_(level) {
  if (level == LogLevel::kOff) return;
  const std::string pattern =
      (sink ? "" : "%H:%M:%S.%e %l: ") + (rank ? fmt::format("rank {}: ", *rank) : "");
  if (!sink) sink = [](LogLevel, const std::string& line) { std::fprintf(stderr, "%s\n", line.c_str()); };
  logger_ = std::make_shared<spdlog::logger>("canzona", std::make_shared<LineSink>(std::move(sink)));
  logger_->set_level(spdlog::level::debug);
  logger_->set_pattern(pattern + "%v");
}

void Log::write(LogLevel level, const std::string& message) const {
  logger_->log(kLevels[static_cast<size_t>(level)], spdlog::string_view_t(message));
}

}  // namespace canzona
