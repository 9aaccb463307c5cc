find_package(Python 3.10 REQUIRED COMPONENTS Interpreter)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})

file(GLOB stand_ins CONFIGURE_DEPENDS stand_ins/*.cpp)
add_library(canzona_stand_ins OBJECT ${stand_ins})
canzona_unite(canzona_stand_ins HOT ${stand_ins})
target_include_directories(canzona_stand_ins SYSTEM PUBLIC
                           $<TARGET_PROPERTY:canzona_cuda_host,INTERFACE_INCLUDE_DIRECTORIES>)
target_link_libraries(canzona_stand_ins PUBLIC canzona_device MPI::MPI_CXX ${CANZONA_LAPACK})
target_compile_options(canzona_stand_ins PRIVATE -O1 -Wno-psabi)

# The shipped objects, with the stand-ins in place of the vendors' libraries and gpu_only.cu.
add_library(canzona_emulated STATIC linked_module.cpp $<TARGET_OBJECTS:canzona-mpi>)
target_link_libraries(canzona_emulated PUBLIC canzona_core canzona_cuda_host OpenMP::OpenMP_CXX)

add_executable(canzona-run-emulated)
target_link_libraries(canzona-run-emulated PRIVATE canzona_run canzona_stand_ins canzona_emulated canzona_dry)
add_executable(canzona-probe-emulated)
target_link_libraries(canzona-probe-emulated PRIVATE canzona_probe canzona_stand_ins canzona_emulated)
add_executable(cuda-scenarios scenarios.cpp async_trainer.cpp in_place_trainer.cpp)
canzona_unite(cuda-scenarios)
target_link_libraries(cuda-scenarios PRIVATE canzona_stand_ins canzona_emulated)
add_executable(cuda-misuse misuse.cpp)
target_link_libraries(cuda-misuse PRIVATE canzona_stand_ins)
target_compile_options(cuda-scenarios PRIVATE -O0)
target_compile_options(cuda-misuse PRIVATE -O0)

function(canzona_cuda_test name label)
  add_test(NAME ${label}/${name} COMMAND ${Python_EXECUTABLE} -B ${ARGN} WORKING_DIRECTORY ${PROJECT_SOURCE_DIR})
  set_tests_properties(${label}/${name} PROPERTIES LABELS ${label} TIMEOUT 900 SKIP_RETURN_CODE 77
    ENVIRONMENT "CANZONA_BUILD=${PROJECT_BINARY_DIR};PYTHONPATH=${PROJECT_SOURCE_DIR}/tests:${CMAKE_CURRENT_SOURCE_DIR}")
endfunction()

set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS cases.json)
file(READ cases.json cases)
string(JSON count LENGTH "${cases}")
math(EXPR last "${count} - 1")
foreach(index RANGE ${last})
  string(JSON case MEMBER "${cases}" ${index})
  canzona_cuda_test(${case} cuda-emulated tests/cuda/verify.py emulated ${case})
  canzona_cuda_test(${case} gpu tests/cuda/verify.py gpu ${case})
  set_tests_properties(gpu/${case} PROPERTIES RESOURCE_LOCK gpus)
endforeach()

foreach(topic rules mutations trainer failures module gpu_check)
  canzona_cuda_test(${topic} cuda-emulated -m pytest -q tests/cuda/test_${topic}.py)
endforeach()
