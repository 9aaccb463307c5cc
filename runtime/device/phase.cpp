#include <exception>

#include "runtime/device/device.h"
#include "schemas/support/clock.h"

namespace canzona {

Phase::Phase(Device& device, const char* name, const char* detail)
    : device_(device), name_(name), detail_(detail) {
  if (traces()) {
    device.finish();
    begin_ = monotonic_nanoseconds();
  }
  device.push_range(name);
}

Phase::~Phase() {
  device_.pop_range();
  if (!traces() || std::uncaught_exceptions() > 0) return;
  try {
    device_.finish();
  } catch (const Error&) {
    return;  // a failed device fails the next wait too, which can report it
  }
  device_.tracer.callback(device_.tracer.user, 0, name_, detail_, begin_, monotonic_nanoseconds());
}

}  // namespace canzona
