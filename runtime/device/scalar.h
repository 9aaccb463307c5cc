#pragma once

// Number types, with the same conversions on the CPU and the GPU.

#include <array>
#include <cstdint>
#include <cstring>

#ifdef __CUDACC__
#define CANZONA_HD __host__ __device__ inline
#else
#define CANZONA_HD inline
#endif

namespace canzona {

using std::int64_t;

template <class To, class From>
CANZONA_HD To same_bits(From value) {
  To result;
  memcpy(static_cast<void*>(&result), static_cast<const void*>(&value), sizeof result);
  return result;
}

/// Where these pointers themselves are stored.
template <class... T>
std::array<const void*, sizeof...(T)> places_of(T* const&... pointers) {
  return {static_cast<const void*>(&pointers)...};
}

struct Bf16 {
  std::uint16_t bits;
};
struct Fp16 {
  std::uint16_t bits;
};

CANZONA_HD float widen(float value) { return value; }
CANZONA_HD float widen(Bf16 value) { return same_bits<float>(std::uint32_t{value.bits} << 16); }
CANZONA_HD float widen(Fp16 value) {
  const std::uint32_t magnitude = (value.bits & 0x7fffU) << 13;
  const std::uint32_t rebased = magnitude >= 0x0f800000U
                                    ? magnitude | 0x7f800000U
                                    : same_bits<std::uint32_t>(same_bits<float>(magnitude) * 0x1p112F);
  return same_bits<float>(rebased | (value.bits & 0x8000U) << 16);
}

/// Rounds to nearest, ties to even.
CANZONA_HD void store(float& out, float value) { out = value; }
CANZONA_HD void store(Bf16& out, float value) {
  const auto bits = same_bits<std::uint32_t>(value);
  const bool nan = (bits & 0x7fffffffU) > 0x7f800000U;
  out.bits =
      static_cast<std::uint16_t>((nan ? bits | 0x00400000U : bits + 0x7fffU + ((bits >> 16) & 1U)) >> 16);
}
CANZONA_HD void store(Fp16& out, float value) {
  const auto bits = same_bits<std::uint32_t>(value);
  const std::uint32_t magnitude = bits & 0x7fffffffU;
  std::uint32_t half = (magnitude - (112U << 23) + 0xfffU + ((magnitude >> 13) & 1U)) >> 13;
  // Below the normal range, adding 0.5 makes the hardware round to multiples of 2^-24.
  if (magnitude < (113U << 23))
    half = same_bits<std::uint32_t>(same_bits<float>(magnitude) + 0.5F) - 0x3f000000U;
  if (magnitude >= (143U << 23)) half = magnitude > 0x7f800000U ? 0x7e00U : 0x7c00U;
  out.bits = static_cast<std::uint16_t>(half | ((bits >> 16) & 0x8000U));
}

enum class Scalar : int { kFp32, kBf16, kFp16 };
CANZONA_HD int64_t bytes_of(Scalar type) { return type == Scalar::kFp32 ? 4 : 2; }

/// An address in the device's memory, and what lies there.
struct Pointer {
  void* address = nullptr;
  Scalar type = Scalar::kFp32;

  CANZONA_HD Pointer operator+(int64_t elements) const {
    return {static_cast<char*>(address) + elements * bytes_of(type), type};
  }
  /// Calls `body` with the address as a typed pointer.
  template <class Body>
  CANZONA_HD void visit(const Body& body) const {
    if (type == Scalar::kFp32) {
      body(static_cast<float*>(address));
    } else if (type == Scalar::kBf16) {
      body(static_cast<Bf16*>(address));
    } else {
      body(static_cast<Fp16*>(address));
    }
  }
};

/// The same for two, of which one is fp32 or both have one type.
template <class Body>
CANZONA_HD void visit_both(Pointer first, Pointer second, const Body& body) {
  first.visit([&](auto* one) {
    if constexpr (sizeof *one == sizeof(float)) {
      second.visit([&](auto* other) { body(one, other); });
    } else if (second.type == Scalar::kFp32) {
      body(one, static_cast<float*>(second.address));
    } else {
      body(one, static_cast<decltype(one)>(second.address));
    }
  });
}

}  // namespace canzona
