add_library(canzona_models STATIC
  builtins.cpp checkpoint.cpp config.cpp families.cpp layout_hf.cpp layout_megatron.cpp model.cpp
  name_sharding.cpp options.cpp prediction.cpp safetensors.cpp tensor_names.cpp update_rule.cpp)
canzona_unite(canzona_models COLD models)
target_link_libraries(canzona_models PUBLIC canzona_schemas)
