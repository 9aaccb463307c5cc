#pragma once

#include "runtime/engine/engine.h"
#include "runtime/in_place/in_place_engine.h"

namespace canzona {

/// Turns a trainer's configuration into an engine. Collective.
std::unique_ptr<Engine> make_engine(const std::shared_ptr<const RankLayout>& layout,
                                    const canzona_config& config);

std::unique_ptr<InPlaceEngine> make_in_place_engine(const RankLayout& layout, const canzona_config& config);

/// The configured group's settings over the plan's, as far as they were given.
Settings given_settings(const Plan& plan, const canzona_config& config, int group, bool matrix);

/// Of the device that `config` chooses.
DeviceTraits traits_of(const canzona_config& config);

}  // namespace canzona
