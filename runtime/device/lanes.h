#pragma once

// A kernel is a trivially copyable functor with `blocks()` and `operator()(block, lanes)`. Blocks are
// independent. The lanes of a block are one CPU thread, or the threads of a GPU block, and `each` shares a
// run of elements among them. If the functor returns a double, the launcher adds those of a block's lanes and
// writes `sums[block]`.

#include <type_traits>

#include "runtime/device/scalar.h"

namespace canzona {

/// Elements in a block: enough to hide a launch, and few enough to stay in a CPU's cache.
constexpr int64_t kBlockElements = 16384;
constexpr int kGpuLanes = 256;

struct CpuLanes {
  static constexpr int index = 0;
  static constexpr int count = 1;
  template <class T>
  static void touch(T* /*first*/, int64_t /*elements*/) {}
};

struct GpuLanes {
  int index;
  int count;
  /// Kernels announce all the memory that they use, so that a test's lanes can check it. Const means read.
  template <class T>
  CANZONA_HD void touch(T* /*first*/, int64_t /*elements*/) const {}
};

template <class Lanes, class T>
CANZONA_HD T read(const Lanes& lanes, const T* address) {
  lanes.touch(address, 1);
  return *address;
}

template <class Lanes, class T>
CANZONA_HD void write(const Lanes& lanes, T* address, const T& value) {
  lanes.touch(address, 1);
  *address = value;
}

/// For kernels with one small item for each lane.
CANZONA_HD int64_t blocks_of_lanes(int64_t items) { return (items + kGpuLanes - 1) / kGpuLanes; }

template <class Lanes, class Body>
CANZONA_HD void each_index(const Lanes& lanes, int64_t block, int64_t items, const Body& body) {
  for (int64_t i = block * kGpuLanes + lanes.index; i < items && i < (block + 1) * kGpuLanes;
       i += lanes.count)
    body(i);
}

template <class T>
CANZONA_HD const T* input(T* address) {
  return address;
}

/// Four elements, moved by one instruction. They have names, since a compiler may keep an array in memory.
template <class T>
struct alignas(4 * sizeof(T)) Quad {
  T a, b, c, d;
};

template <class T>
CANZONA_HD bool is_aligned(T* address) {
  return reinterpret_cast<std::uintptr_t>(address) % (4 * sizeof(T)) == 0;
}

namespace lanes_detail {

template <class T>
struct Loaded {
  using Values = Quad<std::remove_const_t<T>>;
  T* address;
  Values values;

  CANZONA_HD explicit Loaded(T* first) : address(first), values(*reinterpret_cast<const Values*>(first)) {}
  CANZONA_HD void put_back() const {
    if constexpr (!std::is_const_v<T>) *reinterpret_cast<Values*>(address) = values;
  }
};

template <class Body, class... T>
CANZONA_HD double call(const Body& body, T&... elements) {
  if constexpr (std::is_void_v<decltype(body(elements...))>) {
    body(elements...);
    return 0;
  } else {
    return body(elements...);
  }
}

template <class Body, class... T>
CANZONA_HD double call_four(const Body& body, Loaded<T>... quads) {
  double sum = call(body, quads.values.a...);
  sum += call(body, quads.values.b...);
  sum += call(body, quads.values.c...);
  sum += call(body, quads.values.d...);
  (quads.put_back(), ...);
  return sum;
}

}  // namespace lanes_detail

/// Calls body(arrays[i]...) for this lane's share of i in [0, n), and returns the sum of the results, if any.
/// Two arrays are the same or do not overlap.
template <class Lanes, class Body, class... T>
CANZONA_HD double each(const Lanes& lanes, int64_t n, const Body& body, T*... arrays) {
  (lanes.touch(arrays, n), ...);
  const bool aligned = (is_aligned(arrays) && ...);
  const int64_t in_quads = aligned ? n / 4 * 4 : 0;
  double sum = 0;
  for (int64_t i = 4 * lanes.index; i < in_quads; i += 4 * lanes.count) {
    sum += lanes_detail::call_four(body, lanes_detail::Loaded<T>(arrays + i)...);
  }
  for (int64_t i = in_quads + lanes.index; i < n; i += lanes.count)
    sum += lanes_detail::call(body, arrays[i]...);
  return sum;
}

#ifdef _OPENMP
template <class Body, class... T>
double each(const CpuLanes& /*lanes*/, int64_t n, const Body& body, T*... arrays) {
  double sum = 0;
  if constexpr (std::is_void_v<decltype(body(*arrays...))>) {
#pragma omp simd
    for (int64_t i = 0; i < n; ++i) body(arrays[i]...);
  } else {
#pragma omp simd reduction(+ : sum)
    for (int64_t i = 0; i < n; ++i) sum += body(arrays[i]...);
  }
  return sum;
}
#endif

/// Divides `batch` matrices of rows x cols into blocks of whole rows.
struct Sweep {
  int64_t rows = 0;
  int64_t cols = 0;
  int64_t batch = 1;

  CANZONA_HD int64_t rows_per_block() const { return cols >= kBlockElements ? 1 : kBlockElements / cols; }
  CANZONA_HD int64_t blocks_per_matrix() const { return (rows + rows_per_block() - 1) / rows_per_block(); }
  CANZONA_HD int64_t blocks() const { return batch * blocks_per_matrix(); }
  CANZONA_HD int64_t matrix(int64_t block) const { return block / blocks_per_matrix(); }
  CANZONA_HD int64_t first_row(int64_t block) const { return block % blocks_per_matrix() * rows_per_block(); }
  CANZONA_HD int64_t end_row(int64_t block) const {
    return first_row(block) + rows_per_block() < rows ? first_row(block) + rows_per_block() : rows;
  }
  /// For matrices with no gaps between rows: where the block starts, and its length.
  CANZONA_HD int64_t offset(int64_t block) const { return first_row(block) * cols; }
  CANZONA_HD int64_t length(int64_t block) const { return (end_row(block) - first_row(block)) * cols; }
};

}  // namespace canzona
