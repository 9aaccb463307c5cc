#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <string_view>

namespace canzona {

/// XXH3-64 of a stream of bytes. It detects damage and edits; it is no defence against forgery.
class Checksum {
 public:
  Checksum();
  ~Checksum();
  void add(std::string_view bytes);
  std::uint64_t value() const;

 private:
  struct State;
  std::unique_ptr<State> state_;
};

std::uint64_t checksum_of(std::string_view bytes);
std::string format_checksum(std::uint64_t value);  // 16 hexadecimal digits

}  // namespace canzona
