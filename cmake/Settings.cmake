include(GNUInstallDirs)

if(NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "" FORCE)
endif()

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_CXX_FLAGS_RELEASE "-O2 -DNDEBUG")
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)
set(CMAKE_LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/lib)
set(CMAKE_INSTALL_RPATH "$ORIGIN;$ORIGIN/../${CMAKE_INSTALL_LIBDIR}")
set(CMAKE_INSTALL_RPATH_USE_LINK_PATH ON)

find_program(CANZONA_CCACHE ccache)
if(CANZONA_CCACHE AND NOT CMAKE_CXX_COMPILER_LAUNCHER)
  # With relative paths, another checkout or a wheel's build finds the same objects in the cache. The
  # locale must not count either: Python sets one for pip's build where the shell has none.
  set(CMAKE_CXX_COMPILER_LAUNCHER env CCACHE_BASEDIR=${PROJECT_SOURCE_DIR} CCACHE_SLOPPINESS=locale ${CANZONA_CCACHE})
  set(CMAKE_CUDA_COMPILER_LAUNCHER ${CMAKE_CXX_COMPILER_LAUNCHER})
endif()
foreach(language C CXX CUDA)
  set(CMAKE_${language}_COMPILER_LAUNCHER sh ${PROJECT_SOURCE_DIR}/cmake/compile.sh ${CMAKE_${language}_COMPILER_LAUNCHER})
endforeach()

# Most of a file's time goes into the templates of its headers, so a target's sources are compiled together, and their
# private names must differ. The files and folders listed after HOT make one unit. The others are on no hot path, and
# make another with -O1. Those after APART get a third, so that another target can leave them out.
function(canzona_unite target)
  cmake_parse_arguments(PARSE_ARGV 1 arg "" "" "HOT;APART")
  foreach(unit cold apart)
    set_source_files_properties(${CMAKE_CURRENT_BINARY_DIR}/CMakeFiles/${target}.dir/Unity/unity_${unit}_cxx.cxx
                                PROPERTIES COMPILE_OPTIONS $<$<CONFIG:Release>:-O1>)
  endforeach()
  get_target_property(sources ${target} SOURCES)
  foreach(source ${sources})
    cmake_path(GET source PARENT_PATH folder)
    if(folder STREQUAL "")
      set(folder .)
    endif()
    set(unit cold)
    if(source IN_LIST arg_HOT OR folder IN_LIST arg_HOT)
      set(unit hot)
    elseif(folder IN_LIST arg_APART)
      set(unit apart)
    endif()
    set_source_files_properties(${source} PROPERTIES UNITY_GROUP ${unit})
  endforeach()
  set_target_properties(${target} PROPERTIES UNITY_BUILD ${CANZONA_UNITY} UNITY_BUILD_MODE GROUP)
endfunction()

# No fused multiply-add unless the code asks for one: plans must be the same bytes on every machine.
add_compile_options(
  "$<$<COMPILE_LANGUAGE:C,CXX>:-Wall;-Wextra;-Wno-missing-field-initializers;-ffp-contract=off>"
  # GCC 12 reports overlapping copies inside std::string that are not there.
  "$<$<COMPILE_LANG_AND_ID:CXX,GNU>:-Wno-restrict>")
if(CANZONA_WERROR)
  add_compile_options("$<$<COMPILE_LANGUAGE:C,CXX>:-Werror>")
endif()
if(CANZONA_SANITIZE)
  add_compile_options(
    "$<$<COMPILE_LANGUAGE:C,CXX>:-fsanitize=${CANZONA_SANITIZE};-fno-sanitize-recover=all;-g1>")
  add_link_options(-fsanitize=${CANZONA_SANITIZE})
endif()
