#pragma once

#if __has_include(<catch2/catch_test_macros.hpp>)
#include <catch2/catch_test_macros.hpp>
#include <catch2/generators/catch_generators.hpp>
#include <catch2/matchers/catch_matchers_string.hpp>
inline auto Contains(const std::string& text) { return Catch::Matchers::ContainsSubstring(text); }
#else
#include <catch2/catch.hpp>
using Catch::Matchers::Contains;
#endif

#include <string>

#include "schemas/support/error.h"

/// The message of the Error that `body` raises, or "no error".
template <class Body>
std::string error_of(Body&& body) {
  try {
    body();
  } catch (const canzona::Error& error) {
    return error.what();
  }
  return "no error";
}

/// Checks that `expression` raises an Error whose message holds `text`.
#define CHECK_ERROR(expression, text)                                  \
  do {                                                                 \
    const std::string message = error_of([&] { (void)(expression); }); \
    INFO(message);                                                     \
    CHECK(message.find(text) != std::string::npos);                    \
  } while (false)
