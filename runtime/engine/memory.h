#pragma once

#include <optional>

#include "runtime/engine/loan.h"
#include "schemas/traffic.h"

namespace canzona {

/// All the device memory of an engine. It can be laid out anew: a second build asks for its state in the same
/// order as the first, and gets the same values back, wherever they have been since.
class Memory {
 public:
  enum class Use {
    kState,
    kScratch,
    kParameters,  // the flat buffers, if they are ours
    kGradients,
    kWork,  // scratch that holds nothing between steps
  };
  struct Block {
    void* address;
    bool is_fresh;  // or else it holds something already, or is not ours to write now
  };

  explicit Memory(Device& device) : device_(device) {}

  /// From now on kWork is part of a loan.
  void borrow_work() { loan.emplace(); }
  /// Or else it lies in the gradient buffer, as far as there is room.
  void work_in(char* gradients, SpareRoom room);
  std::optional<Loan> loan;
  bool registers_buffers = false;  // which must then come from the device's allocator for that

  Block allocate(int64_t bytes, Use use);
  /// Those of kWork count as scratch, if they were allocated.
  int64_t bytes(Use use) const;

  /// Copies the state, and parameters that are ours, to the host. If that fails, nothing has changed.
  void save_to_host();
  /// Frees everything but the state and the buffers, and those too if they were saved. The device must be
  /// idle.
  void start_over();
  /// After the build that follows.
  void forget_saved();
  /// Leaks it all, for when something that cannot be stopped may still write to it.
  void abandon();

 private:
  struct Lasting {
    Use use;
    Allocation allocation;
    std::unique_ptr<char[]> saved;
  };

  Device& device_;
  std::vector<Allocation> scratch_;
  std::vector<Lasting> lasting_;
  size_t next_lasting_ = 0;
  bool is_saved_ = false;
  char* gradients_ = nullptr;
  SpareRoom spare_;
};

}  // namespace canzona
