add_library(canzona_schemas STATIC
  cost_table.cpp geometry.cpp gpus.cpp hardware.cpp iteration.cpp manifest.cpp manifest_json.cpp plan.cpp plan_json.cpp
  plan_rules.cpp prices.cpp settings.cpp split.cpp step.cpp topology.cpp traffic.cpp work.cpp
  support/checksum.cpp support/files.cpp support/json.cpp support/json_text.cpp support/log.cpp support/text.cpp)
canzona_unite(canzona_schemas HOT geometry.cpp iteration.cpp prices.cpp split.cpp step.cpp work.cpp support/checksum.cpp)
target_include_directories(canzona_schemas PUBLIC ${PROJECT_SOURCE_DIR})
target_include_directories(canzona_schemas SYSTEM PRIVATE ${CANZONA_XXHASH_DIR})
target_link_libraries(canzona_schemas PUBLIC fmt::fmt nlohmann_json::nlohmann_json)

install(FILES manifest.schema.json plan.schema.json DESTINATION ${CMAKE_INSTALL_DATADIR}/canzona
        COMPONENT development)
