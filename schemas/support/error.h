#pragma once

#include <fmt/core.h>
#if FMT_VERSION >= 110000  // fmt::format has moved; before that, the smaller header compiles faster
#include <fmt/format.h>
#endif

#include <stdexcept>
#include <string>
#include <utility>

namespace canzona {

enum class Fault { kInput, kOrder, kCommunication, kDevice, kFile };

/// Every failure that we raise. The message names the place, the value and, where there is one, the remedy.
class Error : public std::runtime_error {
 public:
  Error(Fault fault, const std::string& message) : std::runtime_error(message), fault_(fault) {}
  Fault fault() const { return fault_; }

 private:
  Fault fault_;
};

template <class... Args>
[[noreturn]] void fail(Fault fault, fmt::format_string<Args...> format, Args&&... args) {
  throw Error(fault, fmt::format(format, std::forward<Args>(args)...));
}

/// Rejects bad input.
template <class... Args>
[[noreturn]] void reject(fmt::format_string<Args...> format, Args&&... args) {
  throw Error(Fault::kInput, fmt::format(format, std::forward<Args>(args)...));
}

/// Runs `body`, and puts "place: " before the message of any Error that it raises.
template <class Body>
auto within(const std::string& place, Body&& body) {
  try {
    return body();
  } catch (const Error& error) {
    throw Error(error.fault(), place + ": " + error.what());
  }
}

}  // namespace canzona
