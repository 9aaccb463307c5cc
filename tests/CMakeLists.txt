find_package(Catch2 QUIET)
if(NOT Catch2_FOUND)
  canzona_require(Catch2 3 catchorg/Catch2 v3.7.1)
endif()
add_library(canzona_catch STATIC catch_main.cpp)
target_compile_options(canzona_catch PRIVATE -O0)
if(Catch2_VERSION AND Catch2_VERSION VERSION_LESS 3)
  target_link_libraries(canzona_catch PUBLIC Catch2::Catch2 canzona_schemas)
else()
  target_link_libraries(canzona_catch PUBLIC Catch2::Catch2WithMain canzona_schemas)
endif()

set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
set(CMAKE_LIBRARY_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})

# A Catch2 executable from the sources in one folder, run under LAUNCHER if there is one.
function(canzona_catch_test name folder)
  cmake_parse_arguments(PARSE_ARGV 2 arg "" "" "LIBRARIES;LAUNCHER")
  file(GLOB sources CONFIGURE_DEPENDS ${folder}/*.cpp)
  add_executable(${name} ${sources})
  target_compile_options(${name} PRIVATE -O0)
  target_compile_definitions(${name} PRIVATE CANZONA_SOURCE_DIR="${PROJECT_SOURCE_DIR}")
  target_link_libraries(${name} PRIVATE canzona_catch ${arg_LIBRARIES})
  add_test(NAME ${name} COMMAND ${arg_LAUNCHER} $<TARGET_FILE:${name}>)
  set_tests_properties(${name} PROPERTIES TIMEOUT $<IF:$<BOOL:${CANZONA_SANITIZE}>,3600,600> LABELS cpu)
endfunction()

canzona_catch_test(schemas-test schemas LIBRARIES canzona_planner)
canzona_catch_test(models-test planner/models LIBRARIES canzona_planner)
canzona_catch_test(planner-test planner LIBRARIES canzona_planner)
if(TARGET canzona)
  canzona_catch_test(runtime-test runtime/unit LIBRARIES canzona_planner canzona_core canzona_cuda_loader)
endif()

if(TARGET canzona-run)
  file(READ ${PROJECT_SOURCE_DIR}/tools/lib/mpirun-flags.txt mpirun_flags)
  separate_arguments(mpirun_flags UNIX_COMMAND "${mpirun_flags}")
  canzona_catch_test(ranks-test runtime/ranks LIBRARIES canzona_planner canzona::mpi MPI::MPI_CXX
    LAUNCHER mpirun ${mpirun_flags} -n 8)
  target_sources(ranks-test PRIVATE ${PROJECT_SOURCE_DIR}/tools/run/stand_in.cpp)
  set_source_files_properties(runtime/ranks/large_test.cpp PROPERTIES COMPILE_OPTIONS -O2)
  set_tests_properties(ranks-test PROPERTIES COST 100)  # the longest starts first

  set(MPI_CXX_SKIP_MPICXX ON)
  add_subdirectory(${PROJECT_SOURCE_DIR}/examples examples)

  add_executable(victim runtime/faults/victim.cpp)
  target_link_libraries(victim PRIVATE canzona::mpi MPI::MPI_CXX)
  add_library(saboteur MODULE runtime/faults/saboteur.cpp)
  target_include_directories(saboteur PRIVATE ${PROJECT_SOURCE_DIR}/runtime/include)
  target_link_libraries(saboteur PRIVATE MPI::MPI_CXX ${CMAKE_DL_LIBS})
endif()

if(CMAKE_CXX_COMPILER_ID STREQUAL Clang AND CANZONA_SANITIZE MATCHES fuzzer)
  add_executable(fuzz-readers fuzz/readers.cpp)
  target_link_libraries(fuzz-readers PRIVATE canzona_planner -fsanitize=fuzzer)
else()
  add_library(fuzz-readers OBJECT fuzz/readers.cpp)  # so that it keeps compiling
  target_link_libraries(fuzz-readers PRIVATE canzona_planner)
endif()

if(TARGET canzona_cuda AND TARGET canzona-run)
  add_subdirectory(cuda)
endif()
