# The planner's dependencies: the system's copy where there is one, else a pinned download.
include(FetchContent)

macro(canzona_require package minimum repository tag)
  find_package(${package} ${minimum} QUIET)
  if(NOT ${package}_FOUND)
    message(STATUS "${package} is not installed: downloading ${tag}")
    FetchContent_Declare(${package} GIT_REPOSITORY https://github.com/${repository}.git
                         GIT_TAG ${tag} GIT_SHALLOW ON SYSTEM)
    FetchContent_MakeAvailable(${package})
  endif()
endmacro()

set(FMT_INSTALL OFF)
canzona_require(nlohmann_json 3.11 nlohmann/json v3.11.3)
canzona_require(fmt 9 fmtlib/fmt 10.2.1)
canzona_require(CLI11 2.1 CLIUtils/CLI11 v2.4.2)

find_path(CANZONA_XXHASH_DIR xxhash.h)
if(NOT CANZONA_XXHASH_DIR)
  FetchContent_Declare(xxhash GIT_REPOSITORY https://github.com/Cyan4973/xxHash.git
                       GIT_TAG v0.8.2 GIT_SHALLOW ON)
  FetchContent_MakeAvailable(xxhash)
  set(CANZONA_XXHASH_DIR ${xxhash_SOURCE_DIR})
endif()
