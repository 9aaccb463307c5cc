#pragma once

// A training job on the first few ranks of this test's MPI world.

#include <canzona/mpi.h>
#include <mpi.h>

#include <canzona/canzona.hpp>
#include <map>

#include "tools/run/stand_in.h"

using Values = std::vector<float>;
using Weights = std::map<std::string, Values>;

int world_rank();

/// Runs `body` on ranks 0 to count - 1, while the others sleep.
void on_ranks(int count, const std::function<void(MPI_Comm)>& body);

/// A folder name that all ranks share, for this test run only.
std::string shared_folder(const std::string& name);

struct JobOptions {
  std::string matrix = "{}";  // settings, over ones that suit the optimizer
  canzona_dtype dtype = CANZONA_FP32;
  /// Sees each collective before it starts.
  std::function<void(const canzona_collective&)> observer;
  canzona_dtype wire = CANZONA_FP32;
  bool has_buffers = false;  // of its own, which it can move
  int gathers_ahead = 0;
};

class Job {
 public:
  Job(MPI_Comm comm, const std::string& model, const std::string& flags, JobOptions options = {});

  /// From a tensor, one of its elements and the stand-in's gradient there, to the gradient to use.
  using Edit = std::function<float(const std::string& name, int64_t element, float usual)>;
  /// Adds this rank's gradients for a step, which average to the same on any topology.
  void backward(int64_t step, const Edit& edit = {});
  Job& train(int steps, const Edit& edit = {});

  /// Copies the buffers to new addresses, spoils the old ones, and reloads.
  void move_buffers();

  /// Whole tensors, put together from all ranks. Checks that replicas agree.
  Weights weights();
  /// Every byte of this rank's parameters and state.
  std::string snapshot();

  canzona::Runtime& operator*() { return *runtime_; }
  canzona::Runtime* operator->() { return &*runtime_; }

  const int rank;
  const canzona::Plan plan;
  const canzona::RankPlan rank_plan;

 private:
  template <class Visit>
  void for_each_held(const Visit& visit);

  MPI_Comm comm_;
  JobOptions options_;
  std::vector<canzona::run::StandInTensor> tensors_;
  Values parameters_, gradients_;
  const canzona_collectives* inner_ = nullptr;
  std::unique_ptr<canzona_mpi, void (*)(canzona_mpi*)> mpi_{nullptr, canzona_mpi_destroy};
  std::optional<canzona::Runtime> runtime_;
};

/// The distance between two sets of weights, for the worst tensor, relative to how far `expected` is from
/// `start`.
double worst_error(const Weights& found, const Weights& expected, const Weights& start);

/// Whether `job` has the weights that one process gets from `model` with `flags` and the same training.
bool matches_one_process(Job& job, const std::string& model, const std::string& flags,
                         const std::function<void(Job&)>& training);
