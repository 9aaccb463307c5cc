#pragma once

// A back end that computes nothing and touches no data. It records what the engine asks for, with its price.

#include "runtime/device/communicator.h"
#include "runtime/dry/dry_memory.h"
#include "runtime/dry/recording.h"
#include "schemas/prices.h"

namespace canzona::dry {

class DryDevice final : public Device {
 public:
  /// The hardware must outlive it.
  DryDevice(const Hardware& hardware, Processor processor) : hardware_(hardware), processor_(processor) {}

  /// All since the last call.
  Recording take_recording();
  int64_t held_bytes() const { return memory_.held_bytes() + workspace_bytes(); }
  const Hardware& hardware() const { return hardware_; }
  void record_work(std::string name, const MakeUp& work);
  /// Returns the number by which to await it.
  int record_transfer(const Collective& collective, double seconds);
  void record_await(const Collective& collective, int transfer);

  DeviceTraits traits() const override { return traits_of(processor_, 1); }
  std::string describe() const override { return "a dry run"; }
  void* allocate(int64_t bytes) override { return memory_.allocate(bytes); }
  void release(void* memory) noexcept override { memory_.release(memory); }
  void zero(void* memory, int64_t bytes) override;
  void upload(void* to, const void* host, int64_t bytes) override { memory_.upload(to, host, bytes); }
  void download(void* host, const void* from, int64_t bytes) override { memory_.download(host, from, bytes); }
  void finish() override {}
  void launch(const Kernel& kernel) override;
  void gemm(const Gemm& gemm) override;
  void make_room(bool wanted) override { beside_ = wanted; }
  void reserve_factorisations(int64_t n, int64_t batch, int workers) override;
  void eigendecompose(float* matrices, float* values, int64_t n, int64_t batch, int* status) override;
  void eigendecompose(double* matrix, double* values, int64_t n, int* status) override;
  void orthonormalise(float* matrix, int64_t n, int* factored, int* expanded) override;
  int64_t workspace_bytes() const override;
  void push_range(const char* name) override;
  void pop_range() override { ranges_.pop_back(); }

 private:
  void record(Request request);

  const Hardware& hardware_;
  Processor processor_;
  DryMemory memory_;
  int64_t solver_bytes_ = 0;
  bool beside_ = false;  // a collective
  std::vector<std::string> ranges_;
  Recording recording_;
  Recording::Part part_ = Recording::kReductions;
  int transfers_ = 0;  // in this part
};

/// The device and the groups must outlive it.
std::unique_ptr<Communicator> make_dry_communicator(DryDevice& device, const Groups& groups);

}  // namespace canzona::dry
