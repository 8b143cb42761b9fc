# Build and install libfastkr without Python. docs/c-library.md is the manual.
cmake_minimum_required(VERSION 3.18)

file(STRINGS fastkr/_version.py release REGEX "^__version__")
string(REGEX REPLACE ".*\"(.*)\".*" "\\1" release "${release}")
string(REGEX MATCH "^[0-9]+(\\.[0-9]+)*" release_numbers "${release}")
project(fastkr VERSION ${release_numbers} LANGUAGES C)

if(WIN32 OR NOT CMAKE_C_COMPILER_ID MATCHES "GNU|Clang")
    message(FATAL_ERROR "libfastkr needs POSIX threads, and the vector extensions of GCC or clang")
endif()
if(CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR AND NOT CMAKE_BUILD_TYPE)
    set(CMAKE_BUILD_TYPE Release CACHE STRING "The kind of build" FORCE)
endif()

option(BUILD_SHARED_LIBS "Build a shared library, and not a static one" ON)
set(FASTKR_WIDEST_VECTOR_BYTES 64 CACHE STRING "On x86-64: 32 leaves out AVX-512, and 16 AVX2 too")

include(CMakePackageConfigHelpers)
include(GNUInstallDirs)
find_package(Threads REQUIRED)

file(GLOB sources CONFIGURE_DEPENDS csrc/library/*.c)
add_library(fastkr ${sources})
add_library(fastkr::fastkr ALIAS fastkr)
set_target_properties(fastkr PROPERTIES
    C_STANDARD 11
    C_EXTENSIONS OFF
    C_VISIBILITY_PRESET hidden
    POSITION_INDEPENDENT_CODE ON
    PUBLIC_HEADER fastkr/include/fastkr.h
    VERSION ${PROJECT_VERSION}
    SOVERSION 0) # of the interface, which releases only add to
target_compile_definitions(fastkr PRIVATE
    FASTKR_VERSION="${release}" WIDEST_VECTOR_BYTES=${FASTKR_WIDEST_VECTOR_BYTES})
# As in setup.py.
target_compile_options(fastkr PRIVATE -fopenmp-simd -ffp-contract=fast -fno-math-errno -Wall -Wextra)
target_include_directories(fastkr INTERFACE
    $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/fastkr/include>
    $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
target_link_libraries(fastkr PRIVATE m ${CMAKE_THREAD_LIBS_INIT})

set(package_folder ${CMAKE_INSTALL_LIBDIR}/cmake/fastkr)
install(TARGETS fastkr EXPORT fastkr)
install(EXPORT fastkr NAMESPACE fastkr:: FILE fastkrConfig.cmake DESTINATION ${package_folder})
write_basic_package_version_file(fastkrConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
install(FILES ${PROJECT_BINARY_DIR}/fastkrConfigVersion.cmake DESTINATION ${package_folder})

# Relative paths, so that `cmake --install --prefix` and moving the install both work.
file(RELATIVE_PATH to_headers ${CMAKE_INSTALL_FULL_LIBDIR} ${CMAKE_INSTALL_FULL_INCLUDEDIR})
file(CONFIGURE OUTPUT fastkr.pc @ONLY CONTENT [[
libdir=${pcfiledir}/..
includedir=${libdir}/@to_headers@

Name: fastkr
Description: CT reconstruction by reproducing kernels, from exported plans
Version: @release@
Cflags: -I${includedir}
Libs: -L${libdir} -lfastkr
Libs.private: -lm -pthread
]])
install(FILES ${PROJECT_BINARY_DIR}/fastkr.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)
