#pragma once

#include <canzona/canzona.hpp>
#include <functional>
#include <vector>

namespace canzona::test {

/// Three steps in place, with other gradients and other scratch in each, and the learning rate on the device.
/// Nothing waits between them. Returns how far each parameter has moved. The parameters must be fp32.
std::vector<float> train_in_place(
    const RankPlan& plan, canzona_config config,
    const std::function<void(int step)>& before_step = [](int) {});

}  // namespace canzona::test
