#include "runtime/engine/engine_core.h"

#include "schemas/support/checksum.h"

namespace canzona {

EngineCore::EngineCore(EngineSetup& setup)
    : layout_(std::move(setup.layout)),
      session_(std::move(setup.backend), layout_->groups, std::move(setup.log), setup.timeout_seconds) {
  const Plan& plan = *layout_->plan;
  if (session_.log.shows(LogLevel::kInfo)) {
    session_.log(LogLevel::kInfo, "plan {}: {}, {}", plan.hash, describe(plan.topology),
                 printable(plan.options.optimizer));
    session_.log(LogLevel::kInfo, "{}", session_.describe());
  }
  require_equal(plan.hash, "plans");
}

void EngineCore::connect(Scalar wire, Scalar tp_wire) {
  require_equal(fmt::format("{} parameters, {}-byte wire, {}-byte TP wire", name_of(layout_->dtype),
                            bytes_of(wire), bytes_of(tp_wire)),
                "data types");
  require_equal(schedule_.shared_terms, "settings or precisions for their shared matrices", CANZONA_TENSOR);
  session_.connect_groups();
}

/// A host group is a run of consecutive ranks, as the world is.
void EngineCore::require_equal(const std::string& text, std::string_view what, canzona_group group) {
  if (!session_.has_peers()) return;
  std::vector<double> digests(layout_->groups.size(CANZONA_WORLD));
  digests[layout_->rank()] = static_cast<double>(checksum_of(text) >> 12);  // what a double holds exactly
  digests = session_.add_up(std::move(digests), fmt::format("comparison of {}", what));
  const int size = layout_->groups.size(group);
  for (int rank = 0; rank < count_of(digests); ++rank) {
    if (const int first = rank / size * size; digests[rank] != digests[first])
      reject("ranks {} and {} have different {} (here: {:.200})", first, rank, what, text);
  }
}

void EngineCore::update(Holdings& holdings) {
  {
    const Phase phase(session_.device(), "adamw");
    session_.device().launch(AdamW{table_->elementwise_tiles(), controls_->tensors()});
    session_.device().launch(AdamW{table_->part_tiles(), controls_->parts(), table_->part_moments()});
  }
  update_matrices(schedule_, holdings, *controls_, *optimizer_);
  ++steps;
}

}  // namespace canzona
