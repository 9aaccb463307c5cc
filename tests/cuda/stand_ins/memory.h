#pragma once

// Device memory. It is an area of this process that can be read and written only while stream work runs.

#include <cstdint>
#include <string_view>

namespace canzona::stand_in {

constexpr int kPoison = 0xff;  // NaN in every floating-point type

void* allocate(std::size_t bytes);
void release(void* memory);
/// Gives back the pages of a range that no stand-in reads. Every page in use slows `set_accessible`.
void discard(void* first, std::size_t bytes);

bool is_device_address(const void* address);
/// The range must lie inside one live allocation.
void check_range(const void* first, std::size_t bytes, std::string_view user);
void set_accessible(bool accessible);

}  // namespace canzona::stand_in
