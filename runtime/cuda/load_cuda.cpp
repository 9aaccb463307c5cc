#include <dlfcn.h>

#include <filesystem>

#include "runtime/cuda/cuda_backend.h"
#include "schemas/support/error.h"

namespace canzona {

const CudaModule& cuda_module() {
  Dl_info self{};
  if (dladdr(reinterpret_cast<void*>(&cuda_module), &self) == 0)
    fail(Fault::kDevice, "cannot locate the Canzona library");
  const auto path = std::filesystem::path(self.dli_fname).replace_filename(CANZONA_CUDA_LIBRARY);
  void* library =
      dlopen(path.c_str(), RTLD_NOW | RTLD_LOCAL);  // stays loaded: CUDA does not survive unloading
  void* entry = library != nullptr ? dlsym(library, "canzona_cuda_module") : nullptr;
  if (entry == nullptr) reject("no GPU was found: the CUDA back end does not load: {}", dlerror());
  return *reinterpret_cast<decltype(&canzona_cuda_module)>(entry)();
}

}  // namespace canzona
