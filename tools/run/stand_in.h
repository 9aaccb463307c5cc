#pragma once

// The stand-in trainer's model. It works out shards and fused parts from the manifest by itself, element by
// element, so that a mistake in the library's geometry cannot cancel out.

#include <functional>

#include "schemas/plan.h"

namespace canzona::run {

/// An element's place in its matrix.
struct Position {
  int64_t matrix, row, col;
  int64_t rows, cols;
  bool is_elementwise = false;  // it is in a part that gets AdamW
};

class StandInTensor {
 public:
  StandInTensor(const Plan& plan, int index, int rank, const Ties& ties);

  const Tensor& spec;
  /// How many ranks of one owner hold each element.
  int copies = 1;
  bool crosses_stages;

  /// Calls visit(local, global) for each element of this rank's shard. `global` is spec.numel() or more in
  /// padding.
  template <class Visit>
  void for_each_element(const Visit& visit) const {
    int64_t local = 0;
    const auto descend = [&](const auto& self, size_t dim, int64_t outer) -> void {
      if (dim == spec.shape.size()) return visit(local++, outer);
      for (const auto& [begin, end] : held_[dim]) {
        for (int64_t i = begin; i < end; ++i) {
          if (dim + 1 == spec.shape.size()) {
            visit(local++, outer * spec.shape[dim] + i);
          } else {
            self(self, dim + 1, outer * spec.shape[dim] + i);
          }
        }
      }
    };
    descend(descend, 0, 0);
  }
  int64_t local_numel() const;
  Position locate(int64_t element) const;

  /// Exact in bf16.
  float initial_weight(int64_t element) const;
  /// The mean over replicas, from step 1. It depends on the tensor's name and not on the topology.
  float mean_gradient(int64_t step, int64_t element) const;
  /// What this rank contributes.
  float gradient(int64_t step, int64_t element) const;

 private:
  /// Keeps chunk `index` of `ways` of a dimension.
  void cut(int dim, int ways, int index, bool by_tp = false);
  /// The chunk of `ways` with place `at` of `size`. TP cuts each section on its own.
  int chunk_of(int64_t at, int64_t size, int ways, bool by_tp) const;
  void sort_into_matrices(int dim);
  void shard(const Topology& topology, int rank);
  uint64_t random(int64_t stream, int64_t element) const;
  float first_soap_gradient(float draw, int64_t element) const;

  std::vector<std::vector<std::pair<int64_t, int64_t>>> held_;  // runs of indices in each dimension
  int64_t numel_;
  uint64_t seed_;
  /// For an index of a dimension: which of the matrices along it has it, where, and how long that one is.
  struct Along {
    int64_t matrix, at, length;
    bool is_elementwise;
  };
  std::vector<std::vector<Along>> along_;  // empty for a dimension that is not divided
  bool split_ = false;
  bool heads_ = false;
  int separate_shards_ = 1;
  bool soap_;
  int contributor_ = 0;  // among the ranks whose gradients are summed
  int contributors_ = 1;
  float share_ = 1;
};

/// The factor on every learning rate, which makes it differ from step to step.
inline double schedule(int64_t step) { return 1 / (1 + 0.02 * static_cast<double>(step - 1)); }

/// Every setting for a tensor's matrices: those given, and otherwise ones under which its update is well
/// conditioned.
Settings stand_in_settings(const Plan& plan, const StandInTensor& tensor, Settings given);

}  // namespace canzona::run
