#include "runtime/dry/dry_backend.h"

#include <numeric>

#include "runtime/dry/passes.h"

namespace canzona::dry {
namespace {

class DryCommunicator final : public Communicator {
 public:
  DryCommunicator(DryDevice& device, const Groups& groups) : device_(device), groups_(groups) {}

  bool has_peers() const override { return false; }
  std::string describe() const override { return "no peers"; }
  bool cancel() override { return true; }

  bool keeps_order() const override { return true; }

  void start(const Convoy& convoy) override {
    const Collective& collective = convoy.first();
    const std::vector<int>& ranks = groups_.members[collective.group];
    const int members = count_of(ranks);
    const Links links(device_.hardware(), ranks[0], ranks[1] - ranks[0], members,
                      collective.group == CANZONA_TENSOR);
    const int launches = count_launches(collective, members);
    int& last = last_transfers_[&collective] = -1;
    for (int launch = 0; launch < launches; ++launch) {
      if (launches > 1 && collective.counts[launch] == 0) continue;
      last = device_.record_transfer(
          collective, launches > 1 ? links.rooted_seconds(bytes(collective, collective.counts[launch]))
                                   : seconds(convoy, links, members));
    }
  }

  void await(const Convoy& convoy) override {
    if (const int last = last_transfers_.at(&convoy.first()); last >= 0)
      device_.record_await(convoy.first(), last);
  }

 private:
  static double bytes(const Collective& c, int64_t count) {
    return static_cast<double>(count * bytes_of(c.dtype));
  }

  static double seconds(const Convoy& convoy, const Links& links, int members) {
    const Collective& c = convoy.first();
    if (convoy.busiest_bytes > 0) return links.exchange_seconds(static_cast<double>(convoy.busiest_bytes));
    const auto total = [&](const int64_t* counts) {
      return std::accumulate(counts, counts + members, int64_t{0});
    };
    if (c.kind == CANZONA_ALL_REDUCE) return links.all_reduce_seconds(bytes(c, c.counts[0]));
    if (c.kind == CANZONA_ALL_TO_ALL)
      return links.exchange_seconds(bytes(c, std::max(total(c.counts), total(c.received_counts))));
    std::vector<double> slices(members);
    for (int member = 0; member < members; ++member) slices[member] = bytes(c, c.counts[member]);
    return links.slices_seconds(slices);
  }

  DryDevice& device_;
  const Groups& groups_;
  std::map<const Collective*, int> last_transfers_;
};

}  // namespace

std::unique_ptr<Communicator> make_dry_communicator(DryDevice& device, const Groups& groups) {
  return std::make_unique<DryCommunicator>(device, groups);
}

Recording DryDevice::take_recording() {
  part_ = Recording::kReductions;
  transfers_ = 0;
  return std::exchange(recording_, {});
}

void DryDevice::push_range(const char* name) {
  const std::string& range = ranges_.emplace_back(name);
  if (range != "norm" && range != "gather") return;
  part_ = range == "norm" ? Recording::kUpdate : Recording::kGathers;
  transfers_ = 0;
}

void DryDevice::record(Request request) {
  if (!ranges_.empty()) request.phase = ranges_.back();
  recording_.parts[part_].push_back(std::move(request));
}

void DryDevice::record_work(std::string name, const MakeUp& work) {
  record({.kind = Request::kWork, .name = std::move(name), .work = work});
}

int DryDevice::record_transfer(const Collective& collective, double seconds) {
  record({.kind = Request::kTransfer, .name = collective.label, .seconds = seconds});
  return transfers_++;
}

void DryDevice::record_await(const Collective& collective, int transfer) {
  record({.kind = Request::kAwait, .name = collective.label, .transfer = transfer});
}

/// Outside the update, only gradients are zeroed.
void DryDevice::zero(void* /*memory*/, int64_t bytes) {
  if (bytes == 0) return;
  MakeUp work = price_pass(hardware_, static_cast<double>(bytes));
  if (part_ != Recording::kUpdate) {
    recording_.zeroed_bytes += bytes;
    work = {.pass_seconds = work.pass_seconds};
  }
  record_work("zeroing", work);
}

void DryDevice::launch(const Kernel& kernel) {
  if (std::visit([](const auto& functor) { return functor.blocks(); }, kernel) == 0) return;
  if (const auto* words = std::get_if<WriteWords>(&kernel))
    memory_.upload(words->to, words->words, 8 * words->count);
  // The one result that the host reads back and acts on.
  if (const auto* decide = std::get_if<Decide>(&kernel)) {
    for (TensorControl& control : memory_.items(input(decide->tensors), decide->count)) {
      control.active = 1;
      ++control.step;
    }
  }
  const Pass pass = pass_of(kernel, memory_);
  record_work(pass.name, price_pass(hardware_, static_cast<double>(pass.bytes)));
}

void DryDevice::gemm(const Gemm& g) {
  const Arithmetic arithmetic =
      g.c.data.type != Scalar::kFp32 ? Arithmetic::kHalf : (g.tf32 ? Arithmetic::kTf32 : Arithmetic::kFp32);
  const ProductShape shape{g.c.rows, g.c.cols, g.a.width(), g.c.batch, arithmetic, g.beta != 0, g.tiles.side};
  record_work(fmt::format("{} of {} x {} x {}{}", shape.batch, shape.rows, shape.cols, shape.depth,
                          shape.tile > 0 ? " in tiles" : ""),
              price_product(hardware_, shape, beside_));
}

/// cuSOLVER alone knows its needs. These are LAPACK's.
void DryDevice::reserve_factorisations(int64_t n, int64_t batch, int /*workers*/) {
  solver_bytes_ = std::max(solver_bytes_, 8 * n * n * batch);
}

void DryDevice::eigendecompose(float* /*matrices*/, float* /*values*/, int64_t n, int64_t batch,
                               int* /*status*/) {
  record_work(fmt::format("{} eigendecompositions of {}", batch, n), price_eigh(hardware_, n, batch));
}

void DryDevice::eigendecompose(double* /*matrix*/, double* /*values*/, int64_t /*n*/, int* /*status*/) {
  fail(Fault::kDevice, "a dry run has no failed eigendecomposition to repeat");
}

void DryDevice::orthonormalise(float* /*matrix*/, int64_t n, int* /*factored*/, int* /*expanded*/) {
  record_work(fmt::format("QR of {}", n), price_qr(hardware_, n));
}

int64_t DryDevice::workspace_bytes() const {
  return solver_bytes_ + (processor_ == Processor::kGpu ? kBlasWorkspaceBytes : 0);
}

}  // namespace canzona::dry
