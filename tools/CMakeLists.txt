if(NOT TARGET canzona-mpi)
  return()
endif()

add_library(canzona_run OBJECT run/dry.cpp run/main.cpp run/reference.cpp run/stand_in.cpp run/timing.cpp run/trainer.cpp
                               run/verify.cpp run/world.cpp)
canzona_unite(canzona_run)
target_link_libraries(canzona_run PUBLIC canzona_device canzona_planner MPI::MPI_CXX OpenMP::OpenMP_CXX CLI11::CLI11 ${CANZONA_LAPACK})
target_compile_definitions(canzona_run PRIVATE CANZONA_VERSION="${PROJECT_VERSION}")

add_executable(canzona-run)
target_link_libraries(canzona-run PRIVATE canzona_run canzona::canzona canzona::mpi canzona_dry)
install(TARGETS canzona-run COMPONENT tools)

if(TARGET canzona_cuda)
  add_library(canzona_probe OBJECT probe/main.cpp run/world.cpp)
  target_link_libraries(canzona_probe PUBLIC canzona_device MPI::MPI_CXX)
  add_executable(canzona-probe)
  target_link_libraries(canzona-probe PRIVATE canzona_probe canzona_core canzona_cuda_loader OpenMP::OpenMP_CXX)
  # Beside the back end, where its loader looks.
  set_target_properties(canzona-probe PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${CMAKE_LIBRARY_OUTPUT_DIRECTORY})
  add_dependencies(canzona-probe canzona_cuda)
endif()
