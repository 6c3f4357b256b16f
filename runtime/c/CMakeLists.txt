cmake_minimum_required(VERSION 3.15)
project(calad VERSION 0.4.0 LANGUAGES C)
include(GNUInstallDirs)
include(CMakePackageConfigHelpers)

if(NOT CMAKE_BUILD_TYPE AND CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR)
  set(CMAKE_BUILD_TYPE Release)
endif()

# Static, or shared with -DBUILD_SHARED_LIBS=ON. It holds no model.
add_library(calad clock.c conditions.c events.c expected.c findings.c headlines.c judge.c knowledge.c
  legacy.c limits.c marks.c message.c model.c plain.c score.c state.c stream.c suspects.c symptoms.c
  thresholds.c walk.c window.c)
add_library(calad::calad ALIAS calad)
set_target_properties(calad PROPERTIES C_STANDARD 99 C_EXTENSIONS OFF POSITION_INDEPENDENT_CODE ON
  C_VISIBILITY_PRESET hidden DEFINE_SYMBOL CALAD_EXPORTS PUBLIC_HEADER calad.h
  VERSION ${PROJECT_VERSION} SOVERSION 0)
target_include_directories(calad PUBLIC
  $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}> $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
if(CMAKE_C_COMPILER_ID MATCHES "GNU|Clang" AND NOT MSVC)
  target_compile_options(calad PRIVATE -fno-math-errno -fno-trapping-math)
endif()
if(UNIX)
  target_link_libraries(calad PUBLIC m)
endif()

# After `cmake --install`, find_package(calad) gives calad::calad.
install(TARGETS calad EXPORT calad)
install(EXPORT calad NAMESPACE calad:: FILE caladConfig.cmake DESTINATION ${CMAKE_INSTALL_LIBDIR}/cmake/calad)
write_basic_package_version_file(caladConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/caladConfigVersion.cmake DESTINATION ${CMAKE_INSTALL_LIBDIR}/cmake/calad)

# `calad-edge export --c` adds the model as source.
if(EXISTS ${CMAKE_CURRENT_SOURCE_DIR}/calad_model.c)
  add_executable(example example.c calad_model.c)
  target_link_libraries(example calad)
endif()
