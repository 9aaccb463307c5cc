file(READ report/page.html CANZONA_PAGE)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS report/page.html)
file(CONFIGURE OUTPUT generated/page.inc CONTENT "R\"page(@CANZONA_PAGE@)page\"" @ONLY)

add_library(canzona_planner STATIC
  buckets.cpp cost_model.cpp planner.cpp problem.cpp
  estimate/bucket_time.cpp estimate/memory.cpp estimate/rounds.cpp estimate/step_time.cpp estimate/updates.cpp
  models/builtins.cpp models/checkpoint.cpp models/config.cpp models/families.cpp models/gated_parts.cpp
  models/layout_hf.cpp models/layout_megatron.cpp models/model.cpp models/name_sharding.cpp models/options.cpp
  models/prediction.cpp models/recipes.cpp models/safetensors.cpp models/tensor_names.cpp models/update_rule.cpp
  strategies/asc.cpp strategies/joint.cpp strategies/lb_asc.cpp
  search/bin_packing.cpp search/bound.cpp search/descent.cpp search/even_slices.cpp search/group_search.cpp
  search/in_order.cpp search/level_time.cpp search/makespan.cpp search/micro_groups.cpp search/owners.cpp
  search/round_guess.cpp search/seeds.cpp search/sharing.cpp
  report/advice.cpp report/analysis.cpp report/baselines.cpp report/compare.cpp report/diff.cpp
  report/elementwise.cpp report/html.cpp report/peer_buckets.cpp report/peer_prices.cpp report/summary.cpp
  report/tables.cpp report/totals.cpp
  cli/cli.cpp cli/commands.cpp cli/idle_flags.cpp cli/stage_layout.cpp)
canzona_unite(canzona_planner HOT . estimate search strategies)
target_include_directories(canzona_planner PRIVATE ${CMAKE_CURRENT_BINARY_DIR}/generated)
target_compile_definitions(canzona_planner PRIVATE CANZONA_VERSION="${PROJECT_VERSION}")
target_link_libraries(canzona_planner PUBLIC canzona_schemas PRIVATE CLI11::CLI11)

add_executable(canzona-cli cli/main.cpp)
set_target_properties(canzona-cli PROPERTIES OUTPUT_NAME canzona)
target_link_libraries(canzona-cli PRIVATE canzona_planner)
install(TARGETS canzona-cli COMPONENT tools)
