#pragma once

#include <mpi.h>

#include <cstdint>
#include <string>
#include <vector>

namespace canzona::run {

/// The processes of this job. Without a launcher it is this one alone, and MPI is never started.
class World {
 public:
  World();
  void finish() const;
  /// After an error: ends the other ranks, which under some launchers would wait out their deadline.
  void abort(int status) const;

  int rank = 0;
  int size = 1;
  int local_rank = 0;  // among the processes on this machine
  int local_size = 1;
  MPI_Comm comm = MPI_COMM_WORLD;

  void barrier() const;
  void broadcast(void* data, int bytes) const;
  void add_up(std::vector<double>& values) const;
  void add_up(std::vector<std::uint64_t>& values) const;
  /// Every rank's text, on rank 0.
  std::vector<std::string> gather(const std::string& text) const;

  /// A wait longer than this is an error.
  double timeout_seconds = 0;

 private:
  void wait(MPI_Request& request) const;
  bool launched_ = false;
};

}  // namespace canzona::run
