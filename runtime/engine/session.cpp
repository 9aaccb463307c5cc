#include "runtime/engine/session.h"

#include <algorithm>
#include <future>
#include <thread>

#include "runtime/device/grow.h"
#include "schemas/support/clock.h"
#include "schemas/support/error.h"

namespace canzona {
namespace {

void fill_in(Transfer& t, const Groups& groups, canzona_collective_kind kind, canzona_group group,
             canzona_dtype dtype, void* data, void* received) {
  t.needed = groups.size(group) > 1;
  t.parts = {&t};
  t.calls = {&t.call};
  t.call = {
      sizeof(Collective), kind,   group, dtype, data, t.counts.data(), received, t.received_counts.data(),
      t.label.c_str(),    nullptr};
}

}  // namespace

Session::Session(Backend backend, Groups groups, Log session_log, double timeout_seconds)
    : log(std::move(session_log)),
      backend_(std::move(backend)),
      groups_(std::move(groups)),
      timeout_seconds_(timeout_seconds),
      memory_(device()),
      small_(transfers_.emplace_back()) {}

Session::~Session() {
  bool failed = given_up_;
  try {
    if (!failed) wind_down();
  } catch (const std::exception&) {
    failed = true;
  }
  const bool under_way = failed || has_failed() || std::ranges::any_of(transfers_, &Transfer::under_way);
  if (under_way && backend_.communicator && !backend_.communicator->cancel()) {
    memory_.abandon();
    small_memory_.abandon();
  }
  backend_.communicator.reset();
}

/// Peers need the last step's all-gathers. A reduction that is under way belongs to a step that will never
/// come.
void Session::wind_down() {
  const auto unfinished = [](const Transfer& t) {
    return t.under_way && t.call.kind != CANZONA_ALL_GATHER && !t.of_parameters;
  };
  if (has_failed() || std::ranges::any_of(transfers_, unfinished)) return;
  for (Transfer& transfer : transfers_) await(transfer);
  device().finish();
}

void Session::dismantle() {
  device().finish();
  if (backend_.communicator) backend_.communicator->forget();
  transfers_.resize(1);  // small_
  small_memory_ = {};
  memory_.start_over();
}

int64_t Session::close_loan() {
  for (Transfer& transfer : transfers_) {
    follow(transfer.call.data);
    follow(transfer.call.received);
  }
  loan_cells_ = upload(memory_.loan->take_device_cells());
  return memory_.loan->bytes();
}

void Session::write_words(void* to, const void* from, size_t bytes, const void* before) const {
  for (size_t at = 0; at < bytes; at += sizeof WriteWords::words) {
    const size_t size = std::min(sizeof WriteWords::words, bytes - at);
    const char* const part = static_cast<const char*>(from) + at;
    if (before != nullptr && std::memcmp(part, static_cast<const char*>(before) + at, size) == 0) continue;
    WriteWords kernel{static_cast<uint64_t*>(to) + at / 8, static_cast<int>(size / 8), {}};
    std::memcpy(kernel.words, part, size);
    device().launch(kernel);
  }
}

Transfer& Session::prepare(canzona_collective_kind kind, canzona_group group, canzona_dtype dtype, void* data,
                           std::vector<int64_t> counts, std::string label, void* received,
                           std::vector<int64_t> received_counts) {
  Transfer& transfer =
      transfers_.emplace_back(Transfer{{}, std::move(counts), std::move(received_counts), std::move(label)});
  fill_in(transfer, groups_, kind, group, dtype, data, received);
  return transfer;
}

GroupSum Session::prepare_sum(double* memory, int64_t count, std::string label) {
  const int members = groups_.size(CANZONA_TENSOR);
  Transfer& gather = prepare(CANZONA_ALL_GATHER, CANZONA_TENSOR, CANZONA_FP64, memory,
                             std::vector<int64_t>(members, count), std::move(label));
  gather.needed &= count > 0;
  return {&gather, {memory, members, count, memory + groups_.index[CANZONA_TENSOR] * count}};
}

void Session::start(Transfer& transfer) {
  if (!transfer.needed) return;
  for (Transfer* part : transfer.parts) part->call.stream = device().stream();
  transfer.under_way = true;
  transfer.number = ++started_;
  device().make_room(true);
  log(LogLevel::kDebug, "starting {}", transfer.label);
  busy_with_ = &transfer;
  backend_.communicator->start({transfer.calls, transfer.busiest_bytes});
  busy_with_ = nullptr;
}

void Session::await(Transfer& transfer) {
  if (!transfer.under_way) return;
  const Phase phase(device(), "wait", transfer.call.label);
  for (Transfer* part : transfer.parts) part->call.stream = device().stream();
  busy_with_ = &transfer;
  backend_.communicator->await({transfer.calls});
  busy_with_ = nullptr;
  transfer.under_way = false;
  awaited_ = std::max(awaited_, transfer.number);
  device().make_room(started_ > awaited_);
}

std::string_view Session::waiting_for() const {
  if (busy_with_ != nullptr) return busy_with_->label;
  const auto oldest = std::ranges::find_if(transfers_, &Transfer::under_way);
  return oldest == transfers_.end() ? std::string_view() : oldest->label;
}

std::string Session::describe() const {
  return device().describe() + (backend_.communicator ? "; " + backend_.communicator->describe() : "");
}

void Session::rehearse() {
  if (memory_.loan || !backend_.communicator || !backend_.communicator->connects_at_first_use()) return;
  for (Transfer& transfer : transfers_) {
    if (&transfer == &small_) continue;
    const auto shift = [&](int sign) {
      for (Transfer* part : transfer.parts) {
        for (void** address : {&part->call.data, &part->call.received}) {
          if (*address != nullptr)
            *address = same_bits<void*>(same_bits<int64_t>(*address) + sign * part->rehearsal_shift);
        }
      }
    };
    shift(1);
    start(transfer);
    await(transfer);
    shift(-1);
  }
  device().finish();
}

void Session::register_memory(canzona_group group, void* memory, int64_t bytes, bool symmetric) const {
  if (groups_.size(group) > 1 && bytes > 0)
    backend_.communicator->register_memory(group, memory, bytes, symmetric);
}

void Session::connect_groups() {
  if (!backend_.communicator) return;
  backend_.communicator->connect_groups();
  if (std::string caution = backend_.communicator->caution(); !caution.empty() && groups_.rank == 0)
    warn(std::move(caution));
}

std::vector<double> Session::add_up(std::vector<double> values, const std::string& label) {
  if (groups_.size(CANZONA_WORLD) == 1) return values;
  const int64_t bytes = std::ssize(values) * int64_t{sizeof(double)};
  grow(device(), small_memory_, bytes);
  small_.counts = {std::ssize(values)};
  small_.label = label;
  fill_in(small_, groups_, CANZONA_ALL_REDUCE, CANZONA_WORLD, CANZONA_FP64, small_memory_.get(), nullptr);
  device().upload(small_memory_.get(), values.data(), bytes);
  start(small_);
  await(small_);
  device().download(values.data(), small_memory_.get(), bytes);
  return values;
}

void Session::together(const std::string& label, const std::function<void()>& body) {
  std::string message;
  Fault fault = Fault::kFile;
  joint_label_ = label;
  last_beat_ = Moment::clock::now();
  try {
    body();
  } catch (const Error& error) {
    if (has_failed()) throw;
    message = error.what();
    fault = error.fault();
  } catch (const std::exception& error) {
    message = error.what();
  }
  const int world = groups_.size(CANZONA_WORLD);
  std::vector<double> lengths = beat(false, message.size());
  while (lengths.back() > 0) lengths = beat(false, message.size());
  lengths.pop_back();
  const int first = static_cast<int>(std::ranges::find_if(lengths, [](double length) { return length > 0; }) -
                                     lengths.begin());
  if (first == world) return;

  std::vector<double> letters(static_cast<size_t>(lengths[first]) + 1);
  if (first == groups_.rank) {
    std::ranges::copy(message, letters.begin());
    letters.back() = static_cast<double>(fault);
  }
  letters = add_up(std::move(letters), label);
  message.assign(letters.begin(), letters.end() - 1);
  throw Error(static_cast<Fault>(letters.back()),
              first == groups_.rank ? message : fmt::format("on rank {}: {}", first, message));
}

std::vector<double> Session::beat(bool busy, size_t error_length) {
  std::vector<double> values(groups_.size(CANZONA_WORLD) + 1);
  values[groups_.rank] = static_cast<double>(error_length);
  values.back() = busy ? 1 : 0;
  values = add_up(std::move(values), joint_label_);
  last_beat_ = Moment::clock::now();
  return values;
}

void Session::beat_until(const std::function<bool(Moment)>& is_done_by) {
  const auto lasting = [](double seconds) {
    return std::chrono::duration_cast<Moment::duration>(std::chrono::duration<double>(seconds));
  };
  const auto interval = lasting(std::min(1.0, timeout_seconds_ / 4));
  const double most_seconds = std::max(3600.0, timeout_seconds_);
  const Moment begin = Moment::clock::now();
  do {
    const Moment now = Moment::clock::now();
    if (std::chrono::duration<double>(now - begin).count() > most_seconds)
      fail(Fault::kDevice, "{}: the file system did not answer within {} s", joint_label_, most_seconds);
    if (now >= last_beat_ + interval) beat(true);
  } while (!is_done_by(last_beat_ + interval));
}

void Session::warn(std::string message) {
  log(LogLevel::kWarning, "{}", message);
  constexpr size_t kKept = 100;  // a trainer need not take them
  const std::scoped_lock lock(warning_mutex_);
  if (warnings_.size() < kKept) warnings_.push_back(std::move(message));
}

std::optional<std::string> Session::take_warning() {
  if (warnings_.empty()) return std::nullopt;
  std::string oldest = std::move(warnings_.front());
  warnings_.pop_front();
  return oldest;
}

}  // namespace canzona
