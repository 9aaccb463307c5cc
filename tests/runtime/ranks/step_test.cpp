// Faults that users of other distributed optimizers have hit, each with its right result.

#include <malloc.h>

#include <algorithm>
#include <cmath>

#include "tests/catch.h"
#include "tests/plans.h"
#include "tests/runtime/ranks/job.h"

using namespace canzona;

namespace {

const char* const kMixed =
    R"({"name": "embed", "shape": [21, 8], "tp_dim": 0}, {"name": "w", "shape": [24, 8], "tp_dim": 0},
  {"name": "shared", "shape": [8, 12]}, {"name": "norm", "shape": [9]})";

void three_steps(Job& job) { job.train(3); }

void check_like_one_process(int ranks, const std::string& model, const std::string& topology,
                            const std::string& flags = "--split all") {
  INFO(topology);
  on_ranks(ranks, [&](MPI_Comm comm) {
    Job job(comm, model, topology + " " + flags);
    CHECK(matches_one_process(job.train(3), model, flags, three_steps));
  });
}

float wave(int64_t i) { return static_cast<float>(i * i * 31 % 61 - 30); }

/// How one step moves the elements of a tensor when their gradients are wave(element), with no decay.
Values movement(MPI_Comm comm, const std::string& keys, const std::string& flags,
                const std::function<float(int64_t)>& gradient = wave) {
  Job job(comm, R"({"name": "w", )" + keys + "}", flags,
          {R"({"lr": 1, "weight_decay": 0, "precision": "fp32"})"});
  Values moved = job.weights()["w"];
  const Values after =
      job.train(1, [&](const std::string&, int64_t i, float) { return gradient(i); }).weights()["w"];
  std::ranges::transform(after, moved, moved.begin(), std::minus());
  return moved;
}

/// Whether the elements that `index` lists moved as they would if they were a rows x cols matrix of their
/// own.
bool moved_as_a_matrix(const Values& moved, int64_t rows, int64_t cols,
                       const std::function<int64_t(int64_t)>& index) {
  const Values expected = movement(MPI_COMM_SELF, fmt::format(R"("shape": [{}, {}])", rows, cols), "--dp 1",
                                   [&](int64_t i) { return wave(index(i)); });
  Values found(expected.size());
  for (int64_t i = 0; i < rows * cols; ++i) found[i] = moved[index(i)];
  return worst_error({{"w", found}}, {{"w", expected}}, {{"w", Values(found.size())}}) < 1e-4;
}

}  // namespace

TEST_CASE("three equal matrices on DP 2") {
  check_like_one_process(2, repeated(3, "w", R"("shape": [8, 16])"), "--dp 2");
}

TEST_CASE("an 18 x 96 matrix sharded 8 ways") {
  check_like_one_process(8, R"({"name": "w", "shape": [18, 96], "tp_dim": 0})", "--dp 1 --tp 8");
  check_like_one_process(
      8, R"({"name": "w", "shape": [18, 96]}, {"name": "b", "shape": [3]}, {"name": "s", "shape": []})",
      "--dp 1 --fsdp 8");
}

TEST_CASE("a tied embedding has one update and counts once in the norm, also across stages") {
  for (const char* rule : {"elementwise", "matrix"}) {
    const std::string model = fmt::format(
        R"({{"name": "embed", "shape": [21, 8], "tp_dim": 0, "update": "{}"}}, {{"name": "h.0.w", "shape": [8, 9]}},
      {{"name": "h.1.w", "shape": [8, 9]}}, {{"name": "h.2.w", "shape": [8, 9]}}, {{"name": "h.3.w", "shape": [8, 9]}},
      {{"name": "head", "shape": [21, 8], "tied_to": "embed"}})",
        rule);
    for (const char* topology : {"--dp 2 --tp 2 --pp 2 --vpp 2", "--dp 2 --pp 4", "--dp 8"}) {
      on_ranks(8, [&](MPI_Comm comm) {
        Job job(comm, model, topology);
        CHECK(matches_one_process(job.train(3), model, "--split all", three_steps));
        CHECK(std::abs(job->report().gradient_norm /
                           Job(MPI_COMM_SELF, model, "--dp 1").train(3)->report().gradient_norm -
                       1) < 1e-9);
      });
    }
  }
}

TEST_CASE("the parts of a gated QKV with fewer KV groups than TP ranks") {
  for (const int tp : {1, 4, 7}) {
    on_ranks(tp, [&](MPI_Comm comm) {
      const Values moved = movement(
          comm,
          R"("shape": [40, 6], "tp_dim": 0, "fused": {"kind": "qkv", "sizes": [16, 16, 4, 4], "groups": 2})",
          fmt::format("--dp 1 --tp {}", tp));
      for (const auto& part :
           {std::pair{0, 8}, {8, 8}, {16, 2}, {18, 2}}) {  // first row and rows, in each group of 20
        CHECK(moved_as_a_matrix(moved, 2 * part.second, 6, [&](int64_t i) {
          return (i / 6 / part.second * 20 + part.first + i / 6 % part.second) * 6 + i % 6;
        }));
      }
    });
  }
}

TEST_CASE("a split never mixes gate and up rows") {
  on_ranks(3, [&](MPI_Comm comm) {
    const Values moved = movement(
        comm, R"("shape": [20, 6], "tp_dim": 0, "tp_stride": 2, "fused": {"kind": "fc1", "sizes": [10, 10]})",
        "--dp 1 --tp 3 --split fc1");
    for (const int first : {0, 60})
      CHECK(moved_as_a_matrix(moved, 10, 6, [&](int64_t i) { return first + i; }));
  });
}

TEST_CASE("stacked experts are separate matrices, and a convolution is one") {
  on_ranks(4, [&](MPI_Comm comm) {
    const Values experts =
        movement(comm, R"("shape": [4, 64, 32], "stacked": true, "tp_dim": 2)", "--dp 2 --tp 2");
    for (int e = 0; e < 4; ++e)
      CHECK(moved_as_a_matrix(experts, 64, 32, [&](int64_t i) { return e * 2048 + i; }));
    const Values grid =
        movement(comm, R"("shape": [2, 2, 64, 32], "stack_dims": 2, "tp_dim": 3)", "--dp 2 --tp 2");
    for (int e = 0; e < 4; ++e)
      CHECK(moved_as_a_matrix(grid, 64, 32, [&](int64_t i) { return e * 2048 + i; }));
    CHECK(moved_as_a_matrix(movement(comm, R"("shape": [256, 1, 3, 3], "tp_dim": 2)", "--dp 2 --tp 2"), 256,
                            9, [](int64_t i) { return i; }));
  });
  check_like_one_process(
      8, std::string(kMixed) + R"(, {"name": "experts", "shape": [4, 64, 32], "experts": 4, "tp_dim": 1})",
      "--dp 2 --cp 2 --tp 2 --ep 2 --etp 1");
}

TEST_CASE("no gradient on one rank counts as zero, and none on any rank changes nothing") {
  for (const std::string optimizer : {"--optimizer muon", "--optimizer shampoo", "--optimizer soap"}) {
    on_ranks(4, [&](MPI_Comm comm) {
      Job job(comm, kMixed, "--dp 2 --tp 2 " + optimizer);
      Job zeros(comm, kMixed, "--dp 2 --tp 2 " + optimizer);
      const auto silent = [&](const std::string&, int64_t, float usual) { return job.rank >= 2 ? 0 : usual; };
      job.train(2).backward(3, silent);
      for (int t = 0; t < 4 && job.rank >= 2; ++t) job->gradient_absent(t);
      job->step();
      const std::string before = job.snapshot();
      CHECK(before == zeros.train(2).train(1, silent).snapshot());
      for (int t = 0; t < 4; ++t) job->gradient_absent(t);
      job->step();
      CHECK(job.snapshot() == before);
    });
  }
}

TEST_CASE("inf or NaN on one rank makes all skip the step") {
  for (const std::string optimizer : {"--optimizer muon", "--optimizer shampoo", "--optimizer soap"}) {
    on_ranks(4, [&](MPI_Comm comm) {
      Job job(comm, kMixed, "--dp 2 --tp 2 " + optimizer, {.dtype = CANZONA_BF16});
      const std::string before = job.train(2).snapshot();
      // The second is in a replicated tensor, on a rank whose copy does not count in the norm.
      for (const auto& bad : {std::pair{"w", INFINITY}, {"norm", NAN}}) {
        job.train(1, [&](const std::string& name, int64_t, float usual) {
          return job.rank == 3 && name == bad.first ? bad.second : usual;
        });
        CHECK(job->report().skipped == 1);
        CHECK(job.snapshot() == before);
      }
      CHECK(job.train(1)->report().skipped == 0);
      CHECK(job.snapshot() != before);
    });
  }
}

TEST_CASE("clipping and loss scaling act on gradients") {
  on_ranks(4, [&](MPI_Comm comm) {
    const auto trained = [&](float factor, double max_norm, double loss_scale) {
      Job job(comm, kMixed, "--dp 2 --tp 2 --optimizer shampoo");
      job.backward(1, [&](const std::string&, int64_t, float usual) { return usual * factor; });
      job->step(max_norm, loss_scale);
      return std::pair(job.weights(), job->report().gradient_norm);
    };
    const auto [small, norm] = trained(1.0F / 32, 0, 1);
    CHECK((norm > 0.4 && norm < 0.6));
    CHECK(trained(1.0F / 32, 1, 1).first == small);
    CHECK(trained(32, 0, 1024) == std::pair(small, norm));
    const Weights start = Job(MPI_COMM_SELF, kMixed, "--dp 1").weights();
    CHECK(worst_error(trained(1, norm, 1).first, small, start) < 1e-4);
    CHECK(worst_error(trained(1, 0, 1).first, small, start) > 1);
  });
}

TEST_CASE("replicated tensors count once in the norm") {
  on_ranks(8, [&](MPI_Comm comm) {
    const auto ones = [](const std::string&, int64_t, float) { return 1.0F; };
    CHECK(Job(comm, kMixed, "--dp 1 --tp 8").train(1, ones)->report().gradient_norm ==
          std::sqrt(21 * 8 + 24 * 8 + 8 * 12 + 9));
  });
}

TEST_CASE("Muon's direction does not depend on the gradient's scale, and zero gives zero") {
  on_ranks(2, [&](MPI_Comm comm) {
    const auto moved = [&](float scale) {
      return movement(comm, R"("shape": [8, 24], "tp_dim": 1)", "--dp 1 --tp 2",
                      [=](int64_t i) { return scale * wave(i); });
    };
    for (const float scale : {1e-12F, 1e-25F, 1e25F})
      CHECK(moved_as_a_matrix(moved(scale), 8, 24, [](int64_t i) { return i; }));
    CHECK(moved(0) == Values(8 * 24));
  });
}

TEST_CASE("micro-batches make one step, with one reduction unless they are marked") {
  for (const bool marked : {false, true}) {
    on_ranks(4, [&](MPI_Comm comm) {
      int reductions = 0;
      Job job(comm, kMixed, "--dp 2 --tp 2", {.observer = [&](const canzona_collective& c) {
                reductions += c.kind == CANZONA_REDUCE_SCATTER ? 1 : 0;
              }});
      for (int micro = 0; micro < 4; ++micro) {
        if (marked && micro > 0) job->resume_accumulation();
        job.backward(1, [&](const std::string&, int64_t i, float usual) {
          return usual / 4 + wave(i) * (static_cast<float>(micro) - 1.5F);
        });
        for (int t = 0; t < 4 && (marked || micro == 3); ++t) job->gradient_ready(t);
      }
      job->step();
      CHECK(reductions == job.rank_plan.info().buckets * (marked ? 4 : 1));
      CHECK(matches_one_process(job, kMixed, "--split all", [](Job& alone) { alone.train(1); }));
    });
  }
}

TEST_CASE("gradients that were reduced early are not reduced again, unless more is added") {
  for (const bool more : {false, true}) {
    on_ranks(4, [&](MPI_Comm comm) {
      int reductions = 0;
      Job job(comm, kMixed, "--dp 2 --tp 2", {.observer = [&](const canzona_collective& c) {
                reductions += c.kind == CANZONA_REDUCE_SCATTER ? 1 : 0;
              }});
      job.backward(1,
                   [&](const std::string&, int64_t i, float usual) { return usual + (more ? wave(i) : 0); });
      job->reduce_gradients();
      job->reduce_gradients();
      CHECK_THROWS(job->gradient_ready(0));
      if (more) {
        job->resume_accumulation();
        job.backward(1, [](const std::string&, int64_t i, float) { return -wave(i); });
      }
      job->step();
      CHECK(reductions == job.rank_plan.info().buckets * (more ? 2 : 1));
      CHECK(matches_one_process(job, kMixed, "--split all", [](Job& alone) { alone.train(1); }));
    });
  }
}

TEST_CASE("without Nesterov, normalising leaves the momentum intact") {
  on_ranks(1, [&](MPI_Comm comm) {
    Job job(comm, R"({"name": "w", "shape": [2, 3]})", "--dp 1",
            {R"({"nesterov": false, "momentum": 0.75})"});
    job.train(1, [](const std::string&, int64_t i, float) { return static_cast<float>(4 * i); });
    CHECK(job->state_count() == 3);
    const auto* momentum = static_cast<const float*>(job->state(1).data);
    CHECK(Values(momentum, momentum + 6) == Values{0, 1, 2, 3, 4, 5});
  });
}

TEST_CASE("degenerate factors give finite steps, and one that would overflow skips the step") {
  const std::string model = repeated(2, "w", R"("shape": [8, 12])");
  for (const std::string optimizer : {"shampoo", "soap"}) {
    on_ranks(2, [&](MPI_Comm comm) {
      Job job(comm, model, "--dp 2 --optimizer " + optimizer, {R"({"precondition_frequency": 1})"});
      job.train(3, [](const std::string& name, int64_t, float) {
        return name == "w0" ? 0.0F : 1.0F;
      });  // zero, and rank 1
      CHECK(canzona_take_warning(job->get()) == nullptr);
      const auto before = job.weights();
      job.train(2, [](const std::string& name, int64_t, float usual) {
        return name == "w1" ? usual * 1e25F : usual;
      });
      CHECK((job->report().skipped != 0 && job.weights() == before));
      CHECK(job.train(2).weights() != before);
      CHECK(canzona_take_warning(job->get()) == nullptr);
      for (const auto& [name, values] : job.weights())
        CHECK(std::ranges::all_of(values, [](float x) { return std::isfinite(x); }));
    });
  }
}

TEST_CASE("a thousand odd bf16 tensors make one aligned collective each way") {
  on_ranks(3, [&](MPI_Comm comm) {
    int calls = 0;
    const auto observer = [&](const canzona_collective& c) {
      if (c.group != CANZONA_DATA) return;
      ++calls;
      CHECK((reinterpret_cast<uintptr_t>(c.data) % 16 == 0 &&
             std::all_of(c.counts, c.counts + 3, [](int64_t n) { return n % 8 == 0; })));
    };
    Job(comm, repeated(1000, "b", R"("shape": [7])") + "," + repeated(5, "w", R"("shape": [3, 5])"),
        "--dp 3 --collectives owners", {.dtype = CANZONA_BF16, .observer = observer})
        .train(1);
    CHECK(calls == 4);
  });
}

TEST_CASE("ranks with different plans, or one with bad settings, all refuse to start") {
  on_ranks(3, [&](MPI_Comm comm) {
    const bool odd = world_rank() == 2;
    CHECK_THROWS_WITH(Job(comm, kMixed, odd ? "--dp 1 --tp 3" : "--dp 3"), Contains("have different plans"));
    CHECK_THROWS_WITH(Job(comm, kMixed, "--dp 3", {.dtype = odd ? CANZONA_BF16 : CANZONA_FP32}),
                      Contains("have different data types"));
    CHECK_THROWS_WITH(Job(comm, kMixed, "--dp 3", {odd ? R"({"rl": 1})" : "{}"}),
                      Contains("no setting \"rl\""));
  });
}

TEST_CASE("5,000 steps do not grow the heap", "[heap]") {
  on_ranks(2, [&](MPI_Comm comm) {
    for (const char* flags : {"--dp 2", "--dp 1 --tp 2 --optimizer shampoo", "--dp 2 --optimizer soap"}) {
      Job job(comm, kMixed, flags);
      const auto in_use = [] { return static_cast<int64_t>(mallinfo2().uordblks + mallinfo2().hblkhd); };
      job.train(100);
      const int64_t before = in_use();
      job.train(5000);
      CHECK(in_use() - before < 5000 * 8);  // less than the smallest allocation in every fourth step
    }
  });
}
