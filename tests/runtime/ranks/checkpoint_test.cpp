#include <filesystem>

#include "schemas/support/files.h"
#include "tests/catch.h"
#include "tests/plans.h"
#include "tests/runtime/ranks/job.h"

using namespace canzona;
namespace fs = std::filesystem;

namespace {

const char* const kModel = R"({"name": "embed", "shape": [21, 8], "tp_dim": 0, "tp_pad": 4},
  {"name": "h.0.qkv", "shape": [16, 8], "tp_dim": 0, "fused": {"kind": "qkv", "sizes": [8, 4, 4], "groups": 2}},
  {"name": "h.0.fixed", "shape": [8, 8], "frozen": true}, {"name": "h.0.bias", "shape": [5, 300], "tp_dim": 1, "tp_stride": 2, "update": "elementwise"},
  {"name": "h.1.experts", "shape": [4, 8, 10], "experts": 4, "tp_dim": 2}, {"name": "h.1.shared", "shape": [9, 8]},
  {"name": "norm", "shape": [9]}, {"name": "head", "shape": [21, 8], "tied_to": "embed"})";

const std::string kOptimizers[] = {
    "--optimizer muon",
    "--optimizer shampoo --set precondition_frequency=2 --set grafting=adam --set max_preconditioner_dim=6",
    "--optimizer soap --set precondition_frequency=4"};

}  // namespace

TEST_CASE("resuming on the same plan is bit-identical") {
  for (const std::string& optimizer : kOptimizers) {
    for (const canzona_dtype dtype : {CANZONA_FP32, CANZONA_BF16}) {
      on_ranks(8, [&](MPI_Comm comm) {
        const auto job = [&] {
          return Job(comm, kModel, "--dp 2 --tp 2 --pp 2 --ep 2 " + optimizer, {.dtype = dtype});
        };
        Job first = job();
        first.train(3)->save(shared_folder("same"), "epoch \"2\"\n");
        CHECK_THROWS_WITH(first->save(shared_folder("same"), "\xff"), Contains("not UTF-8"));
        Job second = job();
        CHECK(second.train(1)->load(shared_folder("same")) == "epoch \"2\"\n");
        CHECK(second.train(3).snapshot() == job().train(6).snapshot());
      });
    }
  }
}

TEST_CASE("resuming on another topology continues within rounding") {
  for (const std::string& optimizer : kOptimizers) {
    on_ranks(8, [&](MPI_Comm comm) {
      Job(comm, kModel, "--dp 4 --tp 2 " + optimizer).train(3)->save(shared_folder("other"));
    });
    for (const auto& next : {std::pair{3, "--dp 3"},
                             {1, "--dp 1"},
                             {6, "--dp 1 --tp 3 --pp 2 --strategy asc"},
                             {4, "--dp 4 --ep 4 --strategy lb-asc"},
                             {6, "--dp 2 --fsdp 3"}}) {
      INFO(optimizer << " " << next.second);
      on_ranks(next.first, [&](MPI_Comm comm) {
        Job job(comm, kModel, next.second + (" " + optimizer));
        job->load(shared_folder("other"));
        CHECK(matches_one_process(job.train(3), kModel, optimizer, [](Job& alone) { alone.train(6); }));
      });
    }
  }
}

TEST_CASE("ranks that own nothing still step, save and load") {
  for (const int matrices : {1, 5, 9}) {
    for (const int ranks : {8, 1}) {
      on_ranks(ranks, [&](MPI_Comm comm) {
        const std::string model = repeated(matrices, "w", R"("shape": [8, 12])");
        Job(comm, model, fmt::format("--dp {}", ranks)).train(2)->save(shared_folder("few"));
        Job job(comm, model, fmt::format("--dp {}", ranks));
        job->load(shared_folder("few"));
        CHECK(matches_one_process(job.train(1), model, "--split all", [](Job& alone) { alone.train(3); }));
        MPI_Barrier(comm);
      });
    }
  }
}

TEST_CASE("a damaged or foreign checkpoint is refused on all ranks, and nothing changes") {
  on_ranks(4, [&](MPI_Comm comm) {
    const std::string flags = "--dp 2 --tp 2 --optimizer soap";
    Job job(comm, kModel, flags);
    const std::string before = job.train(1).snapshot();
    int number = 0;
    const auto refused = [&](const std::string& model, const std::string& saved_flags,
                             const std::function<void(const fs::path&)>& damage, const std::string& message) {
      const fs::path folder = shared_folder(fmt::format("bad-{}", number++));
      Job(comm, model, saved_flags).train(2)->save(folder);
      if (job.rank == 0 && damage) damage(folder / "canzona-state-000001");
      MPI_Barrier(comm);
      CHECK_THROWS_WITH(job->load(folder), Contains(message));
      CHECK(job.snapshot() == before);
    };
    const auto flip = [](const fs::path& file, size_t at) {
      std::string bytes = read_file(file);
      bytes[std::min(at, bytes.size() - 1)] ^= 1;
      write_file_atomically(file, bytes);
    };
    const std::string file = "rank-00002.safetensors";
    refused(kModel, flags, [&](const fs::path& state) { fs::remove(state / file); }, file + ": cannot open");
    refused(
        kModel, flags, [&](const fs::path& state) { fs::resize_file(state / file, 100); },
        file + ": truncated");
    refused(kModel, flags, [&](const fs::path& state) { flip(state / file, SIZE_MAX); }, file + ": corrupt");
    refused(
        kModel, flags, [&](const fs::path& state) { fs::resize_file(state / "plan.json", 500); },
        "plan.json: truncated");
    refused(
        kModel, flags, [&](const fs::path& state) { fs::remove(state / "../checkpoint.json"); },
        "checkpoint.json: cannot open");
    refused(
        kModel, flags,
        [&](const fs::path& state) {
          const fs::path index = state / "../checkpoint.json";
          flip(index, read_file(index).find("\"steps\": 2") + 9);
        },
        "checkpoint.json: corrupt");
    refused(repeated(2, "w", R"("shape": [8, 12])"), flags, {},
            "another model's checkpoint: it also has \"w0\"");
    refused(kModel + std::string(R"(, {"name": "more", "shape": [2]})"), flags, {}, "it also has \"more\"");
    refused(kModel, "--dp 4", {}, "saved by muon");
    refused(kModel, flags + " --split none", {}, "no values for \"h.0.qkv/");
    refused(kModel, flags + " --set max_preconditioner_dim=9", {}, "no values for \"h.1.experts/");

    job->save(shared_folder("rotated"));
    Job fewer(comm, kModel, flags + " --set max_preconditioner_dim=9");
    CHECK_THROWS_WITH(fewer->load(shared_folder("rotated")), Contains("that this run has no use for"));
    CHECK(job.train(1).snapshot() == Job(comm, kModel, flags).train(2).snapshot());
  });
}
