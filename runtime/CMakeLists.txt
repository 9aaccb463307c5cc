include(CMakePackageConfigHelpers)

find_package(Threads REQUIRED)
find_package(OpenMP COMPONENTS CXX GLOBAL)
# Not by its CMake package, which on Debian also demands OpenCL's headers.
find_path(DNNL_INCLUDE_DIR dnnl.hpp)
find_library(DNNL_LIBRARY dnnl)
# OpenBLAS's OpenMP build shares our threads; its other build starts a pool of its own.
find_library(CANZONA_LAPACK openblas-openmp/libopenblas.so)
# Its own threads leave at least 25 of its fixed buffers to concurrent callers. Another LAPACK may allow only one.
set(lapack_callers 24)
if(NOT CANZONA_LAPACK)
  set(lapack_callers 1)
  find_package(LAPACK QUIET)
  set(CANZONA_LAPACK ${LAPACK_LIBRARIES})
endif()
if(NOT (DNNL_INCLUDE_DIR AND DNNL_LIBRARY AND CANZONA_LAPACK AND OpenMP_CXX_FOUND))
  set(needs "The runtime needs oneDNN, LAPACK and OpenMP (on Debian: libdnnl-dev libopenblas-openmp-dev).")
  if(SKBUILD)
    message(WARNING "${needs} This package will have the planner alone.")
    return()
  endif()
  message(FATAL_ERROR "${needs} For the planner alone, set CANZONA_RUNTIME=OFF.")
endif()

add_library(canzona_device INTERFACE)
target_include_directories(canzona_device INTERFACE include)
target_link_libraries(canzona_device INTERFACE canzona_schemas)

add_subdirectory(cuda)

# Everything but the way to CUDA, so that tests can link another.
add_library(canzona_core OBJECT
  api/plan_api.cpp api/runtime_api.cpp api/boundary.cpp api/calibrate.cpp api/setup.cpp
  checkpoint/index.cpp checkpoint/load.cpp checkpoint/matching.cpp checkpoint/needed_files.cpp checkpoint/rank_file.cpp checkpoint/save.cpp
  cpu/cpu_device.cpp cpu/cpu_gemm.cpp cpu/cpu_kernels.cpp device/phase.cpp
  engine/bucket_traffic.cpp engine/controls.cpp engine/engine.cpp engine/engine_core.cpp engine/flat_holdings.cpp
  engine/hosted_schedule.cpp engine/hyperball.cpp engine/layout.cpp engine/loan.cpp engine/matrix_pipeline.cpp
  engine/memory.cpp engine/routes.cpp engine/session.cpp engine/shared_schedule.cpp engine/state_entry.cpp
  engine/tensor_table.cpp
  in_place/held_matrices.cpp in_place/in_place_engine.cpp in_place/shard_holdings.cpp in_place/small_state.cpp
  in_place/spread.cpp
  optimizers/callback.cpp optimizers/linalg.cpp optimizers/muon.cpp optimizers/newton_root.cpp
  optimizers/newton_schulz.cpp optimizers/registry.cpp optimizers/shampoo.cpp optimizers/soap.cpp)
canzona_unite(canzona_core HOT cpu APART api)
target_include_directories(canzona_core SYSTEM PRIVATE ${DNNL_INCLUDE_DIR})
target_link_libraries(canzona_core PUBLIC canzona_device ${DNNL_LIBRARY} ${CANZONA_LAPACK} PRIVATE OpenMP::OpenMP_CXX)
target_compile_definitions(canzona_core PRIVATE CANZONA_LAPACK_CALLERS=${lapack_callers})
target_compile_options(canzona_core PRIVATE -fno-math-errno -fno-trapping-math)

# The dry back end drives the engine directly, so a program that links it gets its own copy of that.
# The C API is left out, since that must be the shared library's.
add_library(canzona_dry STATIC dry/dry_backend.cpp dry/passes.cpp dry/play.cpp dry/replay.cpp)
canzona_unite(canzona_dry)
target_sources(canzona_dry PRIVATE "$<FILTER:$<TARGET_OBJECTS:canzona_core>,EXCLUDE,[.]dir[./]+(api/|Unity/unity_apart_)>")
target_link_libraries(canzona_dry PUBLIC canzona_device)

# A shared library that exports the C API and nothing else.
function(canzona_public_library target name)
  set_target_properties(${target} PROPERTIES EXPORT_NAME ${name})
  if(NOT SKBUILD)  # a wheel cannot hold the links that a version needs
    set_target_properties(${target} PROPERTIES VERSION ${PROJECT_VERSION} SOVERSION 0)
  endif()
  target_include_directories(${target} PUBLIC $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>
                                              $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
  target_link_options(${target} PRIVATE LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/exports.map)
  add_library(canzona::${name} ALIAS ${target})
  install(TARGETS ${target} EXPORT canzona-targets COMPONENT runtime)
  configure_file(${PROJECT_SOURCE_DIR}/cmake/${target}.pc.in ${target}.pc @ONLY)
  install(FILES ${CMAKE_CURRENT_BINARY_DIR}/${target}.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig COMPONENT development)
endfunction()
file(RELATIVE_PATH CANZONA_PC_INCLUDE ${CMAKE_INSTALL_FULL_LIBDIR}/pkgconfig ${CMAKE_INSTALL_FULL_INCLUDEDIR})

add_library(canzona SHARED)
target_link_libraries(canzona PRIVATE canzona_core canzona_cuda_loader)
canzona_public_library(canzona canzona)
if(TARGET canzona_cuda)
  add_dependencies(canzona canzona_cuda)
endif()

if(CANZONA_MPI)
  set(MPI_CXX_SKIP_MPICXX ON)
  find_package(MPI QUIET COMPONENTS CXX GLOBAL)
endif()
if(CANZONA_MPI AND MPI_CXX_FOUND)
  add_library(canzona-mpi SHARED mpi/mpi_collectives.cpp mpi/transfers.cpp)
  canzona_unite(canzona-mpi HOT mpi)
  target_link_libraries(canzona-mpi PUBLIC canzona PRIVATE canzona_device MPI::MPI_CXX Threads::Threads)
  target_compile_options(canzona-mpi PRIVATE -fopenmp-simd)
  canzona_public_library(canzona-mpi mpi)
else()
  message(STATUS "Canzona: MPI is off, and with it canzona-run")
endif()

set(package_dir ${CMAKE_INSTALL_LIBDIR}/cmake/canzona)
write_basic_package_version_file(canzona-config-version.cmake COMPATIBILITY AnyNewerVersion)
install(EXPORT canzona-targets NAMESPACE canzona:: FILE canzona-config.cmake DESTINATION ${package_dir} COMPONENT development)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/canzona-config-version.cmake DESTINATION ${package_dir} COMPONENT development)
install(DIRECTORY include/canzona DESTINATION ${CMAKE_INSTALL_INCLUDEDIR} COMPONENT development)
