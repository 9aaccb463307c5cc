// How gradients and parameters travel, and where the runtime's memory is.

#include <algorithm>
#include <cmath>

#include "runtime/device/scalar.h"
#include "tests/catch.h"
#include "tests/plans.h"
#include "tests/runtime/ranks/job.h"

using namespace canzona;

namespace {

std::string layers() {
  return R"({"name": "embed", "shape": [90, 16]}, )" + repeated(24, "w.", R"("shape": [24, 16])") +
         R"(, {"name": "head", "shape": [90, 16], "tied_to": "embed"})";
}

float draw(int rank, int64_t element) {
  return std::sin(static_cast<float>(element * 8 + rank) * 12.9898F) + 1.5F;
}

}  // namespace

TEST_CASE("the even form asks a trainer's callbacks for equal slices alone, and gives the same weights") {
  for (const int ranks : {3, 8}) {
    on_ranks(ranks, [&](MPI_Comm comm) {
      int equal = 0, unequal = 0, regroups = 0;
      const auto observer = [&](const canzona_collective& c) {
        if (c.kind == CANZONA_ALL_REDUCE) return;
        if (c.kind == CANZONA_ALL_TO_ALL) return static_cast<void>(++regroups);
        ++(std::count(c.counts, c.counts + ranks, c.counts[0]) == ranks ? equal : unequal);
      };
      const std::string flags = fmt::format("--dp {} --bucket-size 700 --collectives ", ranks);
      Job owners(comm, layers(), flags + "owners", {.observer = observer});
      const Weights expected = owners.train(3).weights();
      CHECK((std::exchange(unequal, 0) > 0 && regroups == 0));
      Job even(comm, layers(), flags + "even", {.observer = observer});
      CHECK(even.train(3).weights() == expected);  // the sums are exact in any order
      CHECK((equal > 0 && unequal == 0 && regroups > 0));
    });
  }
}

TEST_CASE("a bf16 wire is added up in fp32, with scratch for two buckets") {
  for (const int ranks : {2, 8}) {
    on_ranks(ranks, [&](MPI_Comm comm) {
      const std::string flags = fmt::format("--dp {} --bucket-size 700", ranks);
      Job job(comm, layers(), flags, {.wire = CANZONA_BF16});
      job.backward(1, [&](const std::string&, int64_t i, float) { return draw(job.rank, i); });
      job->reduce_gradients();
      int64_t wrong = 0;
      std::array<double, 2> squares{};  // of the error, and of the sum
      for (int t = 0; t + 1 < job.rank_plan.info().tensors; ++t) {
        const canzona_tensor_info info = job.rank_plan.tensor(t);
        for (int64_t i = info.owned_begin; i < info.owned_end; ++i) {
          float in_order = 0;
          double exact = 0;
          for (int rank = 0; rank < ranks; ++rank) {
            Bf16 sent{};
            store(sent, draw(rank, i));
            in_order += widen(sent);
            exact += draw(rank, i);
          }
          wrong += job->gradient(info)[i] == in_order ? 0 : 1;
          squares[0] += std::pow(job->gradient(info)[i] - exact, 2);
          squares[1] += exact * exact;
        }
      }
      MPI_Allreduce(MPI_IN_PLACE, squares.data(), 2, MPI_DOUBLE, MPI_SUM, comm);
      const double error = std::sqrt(squares[0] / squares[1]);
      if (job.rank == 0) fmt::print("a bf16 wire on {} ranks: relative error {:.2e}\n", ranks, error);
      CHECK(wrong == 0);
      CHECK(error < 2e-3 / std::sqrt(ranks));
      CHECK(job->memory().scratch_bytes - Job(comm, layers(), flags)->memory().scratch_bytes <= 2 * 4 * 800);
    });
  }
}

TEST_CASE("the norm can be asked for before the step, and zeros are counted once") {
  on_ranks(8, [](MPI_Comm comm) {
    const auto sparse = [](const std::string&, int64_t i, float usual) { return i % 4 == 0 ? 0 : usual; };
    const std::string flags = "--dp 2 --tp 2 --pp 2 --collectives even";
    Job job(comm, layers(), flags), plain(comm, layers(), flags);
    job.backward(1, sparse);
    auto options = defaults<canzona_step_options>();
    options.count_zeros = 1;
    std::array<double, 2> norms{};
    for (double& norm : norms) check(canzona_gradient_norm(job->get(), &options, &norm));
    check(canzona_step(job->get(), &options));
    CHECK(job.weights() == plain.train(1, sparse).weights());
    for (const double norm : norms) CHECK(std::abs(norm / plain->report().gradient_norm - 1) < 1e-12);
    CHECK(job->report().zero_gradients == job.plan.manifest.parameters() / 4);
    CHECK(job.train(1, sparse)->report().zero_gradients == 0);
  });
}

TEST_CASE("asking for the norm leaves an absent gradient absent") {
  on_ranks(2, [](MPI_Comm comm) {
    Job job(comm, layers(), "--dp 2");
    const Values before = job.weights().at("w.3");
    job.backward(1, [](const std::string& name, int64_t, float usual) { return name == "w.3" ? 0 : usual; });
    check(canzona_gradient_absent(job->get(), 4));
    const auto options = defaults<canzona_step_options>();
    double norm = 0;
    check(canzona_gradient_norm(job->get(), &options, &norm));
    job->step();
    CHECK(job.weights().at("w.3") == before);
  });
}

TEST_CASE("a dense gather starts at one point of the forward pass, whatever an expert rank holds") {
  // The second expert rank has far more buckets than the first.
  std::string model = repeated(3, "front.", R"("shape": [32, 16])");
  for (int i = 0; i < 6; ++i)
    model += fmt::format(R"(, {{"name": "e.{}", "shape": [32, 16], "experts": 2, "expert": {}}})", i,
                         i > 0 ? 1 : 0);
  model += ", " + repeated(5, "back.", R"("shape": [32, 16])");
  on_ranks(4, [&](MPI_Comm comm) {
    int awaited = -1;
    std::vector<int> points;
    const auto observer = [&](const canzona_collective& c) {
      if (c.kind == CANZONA_ALL_GATHER && c.group == CANZONA_DATA) points.push_back(awaited);
    };
    Job job(comm, model, "--dp 4 --ep 2 --bucket-size 512", {.observer = observer, .gathers_ahead = 2});
    points.clear();
    job.train(1);
    for (awaited = 0; awaited < job.rank_plan.info().tensors; ++awaited) {
      if (job.rank_plan.tensor(awaited).bucket >= 0) job->await_parameters(awaited);
    }
    CHECK(points == std::vector{-1, -1, 0, 1, 2, 9, 10, 11});
  });
}

TEST_CASE("an abort starts none of the gathers that are left") {
  on_ranks(2, [](MPI_Comm comm) {
    int started = 0;
    Job job(comm, layers(), "--dp 2 --bucket-size 700 --collectives even",
            {.observer = [&](const canzona_collective&) { ++started; }, .gathers_ahead = 1});
    job.train(1);
    MPI_Barrier(comm);
    started = 0;
    job->abort();
    CHECK(started == 0);
  });
}

TEST_CASE("the trainer's buffers may move, with or without an offload") {
  on_ranks(4, [](MPI_Comm comm) {
    const std::string flags = "--fsdp 2 --dp 2 --bucket-size 700 --collectives even";
    Job job(comm, layers(), flags, {.dtype = CANZONA_BF16, .has_buffers = true});
    Job still(comm, layers(), flags, {.dtype = CANZONA_BF16});
    job.train(1)->set(0, "lr", 0.05);
    still.train(1)->set(0, "lr", 0.05);
    job->offload();
    CHECK(job->memory().state_bytes + job->memory().scratch_bytes == 0);
    CHECK(job->report().gradient_norm == still->report().gradient_norm);
    CHECK(canzona_step(job->get(), nullptr) == CANZONA_BAD_ORDER);
    job.move_buffers();
    job.train(1);
    Values elsewhere(4);
    CHECK(canzona_reload(job->get(), elsewhere.data(), nullptr) ==
          CANZONA_BAD_ORDER);  // gathers are under way
    CHECK(canzona_reload(still->get(), elsewhere.data(), nullptr) == CANZONA_BAD_INPUT);
    job->await_parameters();
    job.backward(3);
    job.move_buffers();
    job->step();
    CHECK(job.snapshot() == still.train(2).snapshot());
  });
}

TEST_CASE("published master weights replace what the trainer wrote") {
  on_ranks(2, [](MPI_Comm comm) {
    Job job(comm, layers(), "--dp 2", {.dtype = CANZONA_BF16});
    const Weights trained = job.train(1).weights();
    std::fill_n(static_cast<char*>(job->memory().parameters), job.rank_plan.info().parameter_bytes, 0);
    check(canzona_publish_masters(job->get()));
    CHECK(job.weights() == trained);
  });
}
