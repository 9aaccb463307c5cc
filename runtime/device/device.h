#pragma once

#include <canzona/canzona.h>

#include <functional>
#include <memory>
#include <string>

#include "runtime/device/kernel.h"
#include "schemas/step.h"
#include "schemas/support/error.h"

namespace canzona {

/// Equal square tiles of a product's result, by lists of their operands' addresses in device memory.
struct GemmTiles {
  int64_t side = 0;
  int64_t count = 0;
  void** a = nullptr;
  void** b = nullptr;
  void** c = nullptr;
  void** addend = nullptr;
};

/// c = alpha a b + beta c for each matrix of a batch, accumulated in fp32. All three have one type, and c is
/// not transposed and overlaps neither.
struct Gemm {
  View a, b, c;
  float alpha = 1;
  float beta = 0;
  bool tf32 = false;  // a GPU may round fp32 operands to 10 bits of mantissa
  /// If there is one, beta multiplies it in place of c. It is like c, and may be an operand. All four must
  /// then have rows that start at multiples of 16 bytes.
  View addend{};
  /// If there are any, no other part of c need be computed. Only where triangle_tile() gives a side.
  GemmTiles tiles{};

  bool has_addend() const { return addend.rows > 0; }
};

struct Tracer {
  canzona_trace callback = nullptr;
  void* user = nullptr;
};

/// An allocation failed. A caller that has another way to go on may catch it.
class OutOfMemory : public Error {
 public:
  explicit OutOfMemory(const std::string& message) : Error(Fault::kDevice, message) {}
};

/// A processor and its memory. Work runs in the order given, and may still be running when a call returns,
/// unless the call is said to block.
class Device {
 public:
  virtual ~Device() = default;
  virtual DeviceTraits traits() const = 0;
  /// Its name and its libraries' versions, for the log.
  virtual std::string describe() const = 0;

  /// Aligned to 256 bytes, with unknown contents.
  virtual void* allocate(int64_t bytes) = 0;
  /// The same, for memory that a communicator is to register.
  virtual void* allocate_to_register(int64_t bytes) { return allocate(bytes); }
  virtual void release(void* memory) noexcept = 0;
  virtual void zero(void* memory, int64_t bytes) = 0;
  // These three block.
  virtual void upload(void* to, const void* host, int64_t bytes) = 0;
  virtual void download(void* host, const void* from, int64_t bytes) = 0;
  virtual void finish() = 0;

  virtual void launch(const Kernel& kernel) = 0;
  virtual void gemm(const Gemm& gemm) = 0;
  /// Whether the products from now on may run beside a collective, which needs some of the processor too.
  virtual void make_room(bool /*wanted*/) {}

  /// Calls task(index, worker) for each index below `count`, perhaps from several threads at once. A worker
  /// is below `workers` and has one task at a time. Tasks may use the device, each on memory of its own.
  virtual void run_tasks(int count, int /*workers*/, const std::function<void(int, int)>& task) {
    for (int index = 0; index < count; ++index) task(index, 0);
  }
  /// That of the calling thread. Worker 0 is the thread that drives the device.
  virtual int worker() const { return 0; }

  // The solvers may block. Each leaves a status in device memory, which is 0 if it converged.
  /// Sets aside what they need for `batch` of n x n in fp32, for each of the first `workers`.
  virtual void reserve_factorisations(int64_t n, int64_t batch, int workers) = 0;
  /// Replaces each symmetric n x n matrix of a dense batch by its eigenvectors, as rows, for ascending
  /// eigenvalues. There is a status for each.
  virtual void eigendecompose(float* matrices, float* values, int64_t n, int64_t batch, int* status) = 0;
  virtual void eigendecompose(double* matrix, double* values, int64_t n, int* status) = 0;
  /// Replaces the rows of an n x n matrix by orthonormal ones, the first k of which span the first k before
  /// (QR). Its two halves have a status each.
  virtual void orthonormalise(float* matrix, int64_t n, int* factored, int* expanded) = 0;
  /// What the device holds for its own use.
  virtual int64_t workspace_bytes() const = 0;
  /// Frees that while it is idle. No product or factorisation may follow until wake().
  virtual void rest() {}
  virtual void wake() {}

  /// The trainer's stream, where there is such a thing.
  virtual void* stream() const { return nullptr; }
  virtual void set_stream(void* /*stream*/) {}
  /// Named ranges for an outside profiler.
  virtual void push_range(const char* /*name*/) {}
  virtual void pop_range() {}

  Tracer tracer;
};

/// Times a scope for the device's tracer, and names it for a profiler.
class Phase {
 public:
  Phase(Device& device, const char* name, const char* detail = "");
  Phase(const Phase&) = delete;
  ~Phase();

 private:
  /// Of tasks that run side by side, only the calling thread's are traced.
  bool traces() const { return device_.tracer.callback != nullptr && device_.worker() == 0; }

  Device& device_;
  const char* name_;
  const char* detail_;
  int64_t begin_ = 0;
};

/// Owns one allocation. The device must outlive it.
class Allocation {
 public:
  Allocation() = default;
  Allocation(Device& device, int64_t bytes, bool to_register = false)
      : memory_(nullptr, {&device}), bytes_(bytes) {
    if (bytes > 0) memory_.reset(to_register ? device.allocate_to_register(bytes) : device.allocate(bytes));
  }

  template <class T = void>
  T* get() const {
    return static_cast<T*>(memory_.get());
  }
  int64_t bytes() const { return bytes_; }
  /// Leaks the memory, for when something that cannot be stopped may still write to it.
  void abandon() { [[maybe_unused]] void* leaked = memory_.release(); }

 private:
  struct Release {
    Device* device;
    void operator()(void* memory) const { device->release(memory); }
  };
  std::unique_ptr<void, Release> memory_;
  int64_t bytes_ = 0;
};

}  // namespace canzona
