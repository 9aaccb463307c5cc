#include "tools/run/world.h"

#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <numeric>
#include <thread>

#include "schemas/support/error.h"

namespace canzona::run {

World::World() {
  for (const char* variable : {"OMPI_COMM_WORLD_SIZE", "PMIX_RANK", "PMI_RANK"})
    launched_ |= std::getenv(variable) != nullptr;
  if (!launched_) return;
  int provided = 0;
  MPI_Init_thread(nullptr, nullptr, MPI_THREAD_MULTIPLE, &provided);
  MPI_Comm_rank(comm, &rank);
  MPI_Comm_size(comm, &size);
  MPI_Comm local = MPI_COMM_NULL;
  MPI_Comm_split_type(comm, MPI_COMM_TYPE_SHARED, rank, MPI_INFO_NULL, &local);
  MPI_Comm_rank(local, &local_rank);
  MPI_Comm_size(local, &local_size);
  MPI_Comm_free(&local);
}

void World::finish() const {
  if (launched_) MPI_Finalize();
}

void World::abort(int status) const {
  std::fflush(nullptr);
  if (launched_ && size > 1) MPI_Abort(comm, status);
}

/// Sleeps between polls, so that a rank that waits leaves its core to one that works.
void World::wait(MPI_Request& request) const {
  const auto deadline = std::chrono::steady_clock::now() + std::chrono::duration<double>(timeout_seconds);
  for (int done = 0, polls = 0; MPI_Test(&request, &done, MPI_STATUS_IGNORE) == MPI_SUCCESS && done == 0;
       ++polls) {
    if (std::chrono::steady_clock::now() > deadline) {
      fail(Fault::kCommunication, "rank {}: another rank did not arrive within {} s; see --timeout", rank,
           timeout_seconds);
    }
    std::this_thread::sleep_for(std::chrono::microseconds(polls < 1000 ? 20 : 500));
  }
}

void World::barrier() const {
  std::vector<double> nothing(1);
  add_up(nothing);
}

void World::broadcast(void* data, int bytes) const {
  MPI_Request request = MPI_REQUEST_NULL;
  if (size == 1) return;
  MPI_Ibcast(data, bytes, MPI_BYTE, 0, comm, &request);
  wait(request);
}

void World::add_up(std::vector<double>& values) const {
  MPI_Request request = MPI_REQUEST_NULL;
  if (size == 1) return;
  MPI_Iallreduce(MPI_IN_PLACE, values.data(), static_cast<int>(values.size()), MPI_DOUBLE, MPI_SUM, comm,
                 &request);
  wait(request);
}

void World::add_up(std::vector<std::uint64_t>& values) const {
  MPI_Request request = MPI_REQUEST_NULL;
  if (size == 1) return;
  MPI_Iallreduce(MPI_IN_PLACE, values.data(), static_cast<int>(values.size()), MPI_UINT64_T, MPI_SUM, comm,
                 &request);
  wait(request);
}

std::vector<std::string> World::gather(const std::string& text) const {
  if (size == 1) return {text};
  std::vector<std::uint64_t> lengths(size);
  lengths[rank] = text.size();
  add_up(lengths);
  const std::uint64_t total = std::accumulate(lengths.begin(), lengths.end(), std::uint64_t{0});
  if (total > INT32_MAX) reject("the ranks' reports pass 2 GiB; trace fewer steps");
  const std::vector<int> counts(lengths.begin(), lengths.end());
  std::vector<int> offsets(size);
  std::exclusive_scan(counts.begin(), counts.end(), offsets.begin(), 0);
  std::string all(rank == 0 ? total : 0, '\0');
  MPI_Request request = MPI_REQUEST_NULL;
  MPI_Igatherv(text.data(), counts[rank], MPI_CHAR, all.data(), counts.data(), offsets.data(), MPI_CHAR, 0,
               comm, &request);
  wait(request);
  std::vector<std::string> texts;
  for (int from = 0; from < size && rank == 0; ++from)
    texts.push_back(all.substr(offsets[from], counts[from]));
  return texts;
}

}  // namespace canzona::run
