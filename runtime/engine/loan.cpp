#include "runtime/engine/loan.h"

#include <cstring>
#include <utility>

#include "schemas/support/numbers.h"

namespace canzona {
namespace {

int64_t address_in(const void* cell) {
  int64_t address = 0;
  std::memcpy(&address, cell, sizeof address);
  return address;
}

}  // namespace

void* Loan::reserve(int64_t bytes) {
  return same_bits<void*>(start_ + std::exchange(bytes_, bytes_ + round_up(bytes, 256)));
}

bool Loan::is_lent(const void* cell) const { return address_in(cell) >= kNowhere; }

void Loan::follow(void* cell) {
  if (is_lent(cell)) host_cells_.push_back(cell);
}

void Loan::follow_on_device(void* cell, const void* copy) {
  if (is_lent(copy)) device_cells_.push_back(static_cast<char**>(cell));
}

void Loan::move_to(Device& device, Tiles<char**> cells, void* memory) {
  const int64_t distance = same_bits<int64_t>(memory) - start_;
  if (distance == 0) return;
  start_ += distance;
  for (void* const cell : host_cells_) {
    const int64_t address = address_in(cell) + distance;
    std::memcpy(cell, &address, sizeof address);
  }
  device.launch(ShiftAddresses{cells, distance});
}

}  // namespace canzona
