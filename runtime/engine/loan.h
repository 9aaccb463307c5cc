#pragma once

#include <vector>

#include "runtime/device/device.h"

namespace canzona {

/// Working memory that the trainer lends for each step, anywhere. A schedule is laid out once, at addresses
/// that no memory has. Every place that holds such an address is noted, and follows the loan.
class Loan {
 public:
  void* reserve(int64_t bytes);
  int64_t bytes() const { return bytes_; }

  /// `cell` is where an address is kept on the host for as long as the loan lasts.
  void follow(void* cell);
  /// The same for a cell in device memory, of which `copy` is a copy.
  void follow_on_device(void* cell, const void* copy);
  std::vector<char**> take_device_cells() { return std::move(device_cells_); }

  /// `cells` are the device's, in its memory.
  void move_to(Device& device, Tiles<char**> cells, void* memory);

 private:
  static constexpr int64_t kNowhere = int64_t{1} << 60;
  bool is_lent(const void* cell) const;

  int64_t start_ = kNowhere;
  int64_t bytes_ = 0;
  std::vector<void*> host_cells_;
  std::vector<char**> device_cells_;
};

}  // namespace canzona
