# Defines canzona_cuda_loader, which is how the runtime reaches the back end or learns that it is off.
if(CANZONA_CUDA)
  find_package(CUDAToolkit 12 QUIET)
endif()
if(CUDAToolkit_FOUND)
  find_path(NCCL_INCLUDE_DIR nccl.h HINTS ${CUDAToolkit_INCLUDE_DIRS} ${NCCL_ROOT}/include)
  find_library(NCCL_LIBRARY NAMES nccl libnccl.so.2 HINTS ${CUDAToolkit_LIBRARY_DIR} ${NCCL_ROOT}/lib)
endif()
# Before 2.27.3, one thread cannot safely poll or abort what another has launched.
set(nccl_version 0)
if(NCCL_INCLUDE_DIR)
  file(STRINGS ${NCCL_INCLUDE_DIR}/nccl.h nccl_version REGEX "^#define NCCL_VERSION_CODE ")
  string(REGEX MATCH "[0-9]+" nccl_version "${nccl_version}")
endif()
if(NOT (CANZONA_CUDA AND CUDAToolkit_FOUND AND NCCL_LIBRARY AND nccl_version GREATER_EQUAL 22703))
  message(STATUS "Canzona: CUDA is off (it needs CANZONA_CUDA, the CUDA toolkit 12 or later, and NCCL 2.27.3 or later)")
  add_library(canzona_cuda_loader OBJECT no_cuda.cpp)
  target_link_libraries(canzona_cuda_loader PRIVATE canzona_device)
  return()
endif()

set(architectures ${CMAKE_CUDA_ARCHITECTURES})
if(NOT architectures)
  # The kernels use nothing newer than Ampere, so one PTX is assembled for all, and kept for what follows.
  set(architectures sm_80 sm_90)
  if(CUDAToolkit_VERSION VERSION_GREATER_EQUAL 12.8)
    list(APPEND architectures sm_100)
  endif()
  list(TRANSFORM architectures PREPEND -gencode=arch=compute_80,code= OUTPUT_VARIABLE from_one_ptx)
  set(CMAKE_CUDA_ARCHITECTURES 80-virtual)
endif()
set(CMAKE_CUDA_COMPILER ${CUDAToolkit_NVCC_EXECUTABLE})
set(CMAKE_CUDA_RUNTIME_LIBRARY Shared)
enable_language(CUDA)
set(CMAKE_CUDA_FLAGS_RELEASE "-O0 -DNDEBUG")  # of the host's side alone, which only names the kernels
set(CMAKE_CUDA20_STANDARD_COMPILE_OPTION -std=c++20)  # CMake learnt this in 3.25.2
message(STATUS "Canzona: CUDA ${CUDAToolkit_VERSION} is on, for architectures ${architectures}")

add_library(canzona_cuda_host OBJECT cuda_device.cpp cuda_module.cpp cuda_products.cpp nccl_calls.cpp
                                     nccl_comms.cpp nccl_communicator.cpp)
canzona_unite(canzona_cuda_host)
target_include_directories(canzona_cuda_host SYSTEM PUBLIC ${CUDAToolkit_INCLUDE_DIRS} ${NCCL_INCLUDE_DIR})
target_link_libraries(canzona_cuda_host PUBLIC canzona_device Threads::Threads)

add_library(canzona_cuda MODULE gpu_only.cu)
set_target_properties(canzona_cuda PROPERTIES CUDA_STANDARD 20 CUDA_VISIBILITY_PRESET hidden)
target_compile_options(canzona_cuda PRIVATE ${from_one_ptx} $<$<BOOL:${CANZONA_WERROR}>:-Werror=all-warnings>)
target_link_libraries(canzona_cuda PRIVATE canzona_cuda_host CUDA::cudart CUDA::cublas CUDA::cublasLt CUDA::cusolver
                                           ${NCCL_LIBRARY} ${CMAKE_DL_LIBS})
target_link_options(canzona_cuda PRIVATE LINKER:--no-undefined LINKER:--version-script=${PROJECT_SOURCE_DIR}/runtime/exports.map)
install(TARGETS canzona_cuda LIBRARY DESTINATION ${CMAKE_INSTALL_LIBDIR} COMPONENT runtime)

add_library(canzona_cuda_loader OBJECT load_cuda.cpp)
target_compile_definitions(canzona_cuda_loader PRIVATE CANZONA_CUDA_LIBRARY="$<TARGET_FILE_NAME:canzona_cuda>")
target_link_libraries(canzona_cuda_loader PUBLIC canzona_device ${CMAKE_DL_LIBS})
