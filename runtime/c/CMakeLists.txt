cmake_minimum_required(VERSION 3.15)
project(calad C)

if(NOT CMAKE_BUILD_TYPE AND CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR)
  set(CMAKE_BUILD_TYPE Release)
endif()

# Static, or shared with -DBUILD_SHARED_LIBS=ON. It holds no model.
add_library(calad deviations.c events.c health.c model.c score.c state.c stream.c)
set_target_properties(calad PROPERTIES C_STANDARD 99 POSITION_INDEPENDENT_CODE ON WINDOWS_EXPORT_ALL_SYMBOLS ON)
target_include_directories(calad PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
if(UNIX)
  target_link_libraries(calad PUBLIC m)
endif()

# `calad-edge export --c` adds the model as source.
if(EXISTS ${CMAKE_CURRENT_SOURCE_DIR}/calad_model.c)
  add_executable(example example.c calad_model.c)
  target_link_libraries(example calad)
endif()
