// Preloaded into canzona-run. SABOTAGE chooses a fault:
//   misroute    rank 0 takes the shards of TP ranks 1 and 2 for each other's
//   kill R N    rank R dies at its Nth file operation under SABOTAGE_FOLDER; a write is cut short first
//   full R N    from that operation on, rank R's writes fail for lack of space
//   unsynced R  rank R's fsync fails once the index has been renamed into place
//   slow R      rank R's first write and fsync of a rank file, its first read of one array from such a file,
//   and
//               its first removal, each take 4 s
//   watch       every rank prints the files that it reads and the folders that it syncs

#include <canzona/canzona.h>
#include <dlfcn.h>
#include <mpi.h>
#include <sys/stat.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <set>
#include <sstream>
#include <string>

namespace {

struct Sabotage {
  std::string mode, folder;
  int rank = 0;
  int countdown = 0;
  bool mine = false;
  bool committed = false;

  Sabotage() {
    const auto variable = [](const char* name) {
      return std::string(std::getenv(name) != nullptr ? std::getenv(name) : "");
    };
    std::istringstream(variable("SABOTAGE")) >> mode >> rank >> countdown;
    folder = variable("SABOTAGE_FOLDER");
    mine = variable("OMPI_COMM_WORLD_RANK") == std::to_string(rank);
  }
};

Sabotage& sabotage() {
  static auto* const instance = new Sabotage;  // outlives every other destructor
  return *instance;
}

std::string path_of(int descriptor) {
  std::array<char, 4096> path{};
  return readlink(("/proc/self/fd/" + std::to_string(descriptor)).c_str(), path.data(), path.size() - 1) > 0
             ? path.data()
             : "";
}

bool strikes(const char* mode, const std::string& path) {
  Sabotage& s = sabotage();
  return s.mine && s.mode == mode && path.starts_with(s.folder) && --s.countdown <= 0;
}

void observe(const std::string& action, const std::string& path) {
  Sabotage& s = sabotage();
  if (s.mode == "watch" && path.starts_with(s.folder))
    dprintf(STDOUT_FILENO, "%s by %s: %s\n", action.c_str(), std::getenv("OMPI_COMM_WORLD_RANK"),
            path.c_str());
  static auto* const delayed = new std::set<std::string>;
  if (action != "read" && path.find(action == "removal" ? "state" : "rank-") != path.npos &&
      strikes("slow", path) && delayed->insert(action).second)
    sleep(4);
}

template <class Function, class... Arguments>
auto pass_on(Function* /*like*/, const char* name, const std::string& path, Arguments... arguments) {
  if (strikes("kill", path)) raise(SIGKILL);
  return reinterpret_cast<Function*>(dlsym(RTLD_NEXT, name))(arguments...);
}

}  // namespace

#pragma GCC visibility push(default)
extern "C" {

ssize_t write(int descriptor, const void* data, size_t bytes) {
  const std::string path = path_of(descriptor);
  if (sabotage().mode == "slow") observe("write", path);
  if (strikes("full", path)) {
    errno = ENOSPC;
    return -1;
  }
  const bool halved =
      sabotage().mode == "kill" && path.starts_with(sabotage().folder) && sabotage().countdown == 2;
  return pass_on(write, "write", path, descriptor, data, halved ? (bytes + 1) / 2 : bytes);
}
ssize_t pread(int descriptor, void* data, size_t bytes, off_t offset) {
  observe(offset > 8 && sabotage().mode == "slow" ? "restore" : "read", path_of(descriptor));
  return reinterpret_cast<decltype(&pread)>(dlsym(RTLD_NEXT, "pread"))(descriptor, data, bytes, offset);
}
int fsync(int descriptor) {
  const std::string path = path_of(descriptor);
  observe("sync", path);
  if (sabotage().committed && strikes("unsynced", path)) {
    errno = EIO;
    return -1;
  }
  return pass_on(fsync, "fsync", path, descriptor);
}
int mkdir(const char* path, mode_t mode) noexcept { return pass_on(mkdir, "mkdir", path, path, mode); }
int rename(const char* from, const char* to) noexcept {
  sabotage().committed |= to == sabotage().folder + "/checkpoint.json";
  return pass_on(rename, "rename", from, from, to);
}
int unlinkat(int folder, const char* name, int flags) noexcept {
  observe("removal", path_of(folder));
  return pass_on(unlinkat, "unlinkat", path_of(folder), folder, name, flags);
}

int MPI_Irecv(void* data, int count, MPI_Datatype type, int source, int tag, MPI_Comm comm,
              MPI_Request* request) {
  if (sabotage().mine && sabotage().mode == "misroute" && tag == CANZONA_TENSOR) source = 3 - source;
  return PMPI_Irecv(data, count, type, source, tag, comm, request);
}
}
#pragma GCC visibility pop
