#pragma once

#include "tools/run/trainer.h"

namespace canzona::run {

/// `--backend dry`: plays ranks of the plan, and prints what their steps are made of.
void run_dry(const RunOptions& options);

}  // namespace canzona::run
