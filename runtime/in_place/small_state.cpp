#include "runtime/in_place/small_state.h"

#include <algorithm>

#include "runtime/engine/tiling.h"

namespace canzona {

SmallState::SmallState(const Holdings& holdings, const std::vector<HeldMatrix>& held,
                       const Optimizer& optimizer)
    : holdings_(holdings), sizes_(holdings.layout.tensors.size()) {
  std::vector<const LocalMatrix*> matrices;
  matrices.reserve(held.size());
  for (const HeldMatrix& m : held) matrices.push_back(&m.matrix);
  std::ranges::sort(matrices, {}, [](const LocalMatrix* m) {
    return std::tuple(m->tensor(), m->planned.matrix.stack, m->planned.matrix.part, m->planned.matrix.head,
                      m->planned.matrix.shard);
  });
  for (const LocalMatrix* m : matrices) {
    const auto add = [&](const StateField& field, int is_radius) {
      int64_t& size = sizes_[m->tensor()][is_radius];
      arrays_[{m->tensor(), m->field(field.name)}] = {field.rows, field.cols, size, is_radius, floats_};
      size += field.rows * field.cols;
      floats_ += field.rows * field.cols;
    };
    const Settings& settings = holdings.controls.settings(holdings.controls.group_of(m->tensor()));
    for (const StateField& field :
         optimizer.state(m->planned.matrix.rows, m->planned.matrix.cols, settings)) {
      if (field.place == StateField::kByElement)
        reject("in place, a matrix can have no {}; use flat buffers, as canzona.torch.Optimizer does",
               field.name);
      add(field, 0);
    }
    if (holdings.is_hyperball(*m)) add({"radius", 1, 1}, 1);
  }
  if (floats_ == 0) return;

  Session& session = holdings.session;
  merged_ = session.allocate<float>(floats_, Session::Use::kWork);
  std::vector<StateTile> copies, results;
  std::vector<CopyTile> merge;
  for (const StateEntry& entry : holdings.state) {
    const Array& array = arrays_.at({entry.tensor, entry.field});
    const int64_t first = entry.row + entry.col;  // it is one row or one column
    const int64_t count = entry.rows * entry.cols;
    copies.push_back({entry.data, array.at + first, count, entry.tensor, array.is_radius});
    if (!entry.duplicate)
      add_tiles(merge, Pointer{entry.data}, 0, Pointer{merged_ + array.merged_at + first}, 0, 1, count, 0);
  }
  results.reserve(arrays_.size());
  for (const auto& [key, array] : arrays_)
    results.push_back(
        {merged_ + array.merged_at, array.at, array.rows * array.cols, key.first, array.is_radius});
  copies_ = session.upload(copies);
  results_ = session.upload(results);
  merge_ = session.upload(merge);
  for (const canzona_group group : {CANZONA_TENSOR, CANZONA_DATA}) {
    sums_.push_back(&session.prepare(CANZONA_ALL_REDUCE, group, CANZONA_FP32, merged_, {floats_},
                                     "merge of the small state"));
  }
  session.follow(merged_);
}

void SmallState::list(const TensorTable& table, std::vector<StateEntry>& entries) const {
  for (const auto& [key, a] : arrays_) {
    float* const data = a.is_radius != 0 ? table[key.first].radii : table[key.first].second_moment;
    entries.push_back(
        {key.first, key.second, a.rows, a.cols, 0, 0, a.rows, a.cols, data + a.at, a.cols, a.rows});
  }
}

void SmallState::lend() const {
  holdings_.session.device().launch(MoveState{copies_, holdings_.controls.tensors().memory, false});
}

void SmallState::take_back() const {
  if (floats_ == 0) return;
  Session& session = holdings_.session;
  session.device().zero(merged_, 4 * floats_);
  session.device().launch(CopyTiles{merge_, nullptr});
  for (Transfer* sum : sums_) {
    session.start(*sum);
    session.await(*sum);
  }
  session.device().launch(MoveState{results_, holdings_.controls.tensors().memory, true});
}

}  // namespace canzona
