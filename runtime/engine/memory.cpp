#include "runtime/engine/memory.h"

namespace canzona {

void Memory::work_in(char* gradients, SpareRoom room) {
  gradients_ = gradients;
  spare_ = std::move(room);
}

Memory::Block Memory::allocate(int64_t bytes, Use use) {
  if (use == Use::kWork) {
    if (loan) return {loan->reserve(bytes), false};
    if (const std::optional<int64_t> offset = spare_.take(bytes)) return {gradients_ + *offset, false};
  }
  if (use == Use::kWork || use == Use::kScratch) return {scratch_.emplace_back(device_, bytes).get(), true};
  if (next_lasting_ == lasting_.size()) lasting_.push_back({use});
  Lasting& kept = lasting_[next_lasting_++];
  if (kept.allocation.bytes() > 0) return {kept.allocation.get(), false};
  kept.allocation = Allocation(device_, bytes, registers_buffers && use != Use::kState);
  if (kept.saved) device_.upload(kept.allocation.get(), kept.saved.get(), bytes);
  return {kept.allocation.get(), !kept.saved};
}

int64_t Memory::bytes(Use use) const {
  int64_t total = 0;
  for (const Allocation& allocation : scratch_) total += use == Use::kScratch ? allocation.bytes() : 0;
  for (const Lasting& kept : lasting_) total += kept.use == use ? kept.allocation.bytes() : 0;
  return total;
}

void Memory::save_to_host() {
  std::vector<std::unique_ptr<char[]>> copies(lasting_.size());
  for (size_t i = 0; i < copies.size(); ++i) {
    const Allocation& allocation = lasting_[i].allocation;
    if (lasting_[i].use == Use::kGradients || allocation.bytes() == 0) continue;
    copies[i].reset(new (std::nothrow) char[allocation.bytes()]);
    if (!copies[i]) reject("the host has no room for the state; nothing has moved");
    device_.download(copies[i].get(), allocation.get(), allocation.bytes());
  }
  for (size_t i = 0; i < copies.size(); ++i) lasting_[i].saved = std::move(copies[i]);
  is_saved_ = true;
}

void Memory::start_over() {
  scratch_.clear();
  next_lasting_ = 0;
  for (size_t i = 0; is_saved_ && i < lasting_.size(); ++i) lasting_[i].allocation = {};
}

void Memory::forget_saved() {
  for (Lasting& kept : lasting_) kept.saved.reset();
  is_saved_ = false;
}

void Memory::abandon() {
  for (Allocation& allocation : scratch_) allocation.abandon();
  for (Lasting& kept : lasting_) kept.allocation.abandon();
}

}  // namespace canzona
