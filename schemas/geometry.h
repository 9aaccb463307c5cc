#pragma once

// Which elements of a tensor a rank holds, and which of them make up each matrix.

#include <string>
#include <vector>

#include "schemas/split.h"
#include "schemas/topology.h"

namespace canzona {

/// Tensors start at multiples of this many elements, and slices at multiples of kSliceAlignment (16 bytes of
/// bf16).
constexpr int64_t kTensorAlignment = 64;
constexpr int64_t kSliceAlignment = 8;

struct Span {
  int64_t begin = 0;
  int64_t end = 0;
  int64_t size() const { return end - begin; }
  bool operator==(const Span&) const = default;
};
using Spans = std::vector<Span>;  // ascending and disjoint
int64_t total_size(const Spans& spans);
/// The indices that stand at `positions` when those of `spans` are listed in order.
Spans take(const Spans& spans, Span positions);

/// A tensor is seen in two dimensions: its first dimension (after the stack's, and with them) by all the
/// rest. A region is some of those rows by some of those columns, and is itself stored row by row.
struct Region {
  Spans rows;
  Spans cols;
};

/// A rectangle that two regions share, with its corner in each one's own rows and columns.
struct Overlap {
  int64_t rows, cols;
  int64_t a_row, a_col;
  int64_t b_row, b_col;
};
std::vector<Overlap> overlaps(const Region& a, const Region& b);

/// One matrix of a tensor.
struct Matrix {
  int64_t stack = 0;  // position in the global stack
  int part = 0;
  int64_t rows = 0;
  int64_t cols = 0;
  Span extent;     // the elements of the slot that must have a single owner for this matrix to be whole
  int head = -1;   // within its part, if heads are separate
  int shard = -1;  // the TP shard of that part or head, if those are separate
  int tile = -1;   // within all that, row by row, if tiles have hosts of their own

  int64_t numel() const { return rows * cols; }
  /// Whether it is separate so that it can be updated where it lies.
  bool may_stay() const { return (head >= 0 || shard >= 0) && tile < 0; }
};

enum class Axis { kNone, kRows, kCols };

/// A tensor as the GPUs of one grid hold it. Every shard has a slot of the same size: the largest shard's.
/// It points to the tensor, which must outlive it.
class ShardedTensor {
 public:
  ShardedTensor(const Tensor& tensor, const Topology& topology, Split split, int expert_rank);

  bool replicated() const { return cut_count_ == 0; }
  /// Shards that hold the same elements differ in this number, and in no other. The first has 0.
  int copy_of(int shard) const;
  /// Into how many pieces the shards cut each matrix.
  int ways() const;
  /// The global shape, with padding.
  const std::vector<int64_t>& shape() const { return shape_; }
  std::vector<int64_t> local_shape(int shard) const;
  int64_t local_numel(int shard) const;
  int64_t slot_numel() const { return local_numel(0); }
  Region whole() const;
  Region shard_region(int shard) const;

  /// In the order of their extents. Empty for an element-wise tensor.
  std::vector<Matrix> matrices() const;
  Region matrix_region(const Matrix& matrix) const;
  /// The matrix of which this one is a tile, or else itself.
  Matrix untiled(Matrix matrix) const;
  /// The same, and if that is a TP shard, the matrix that all shards make up.
  Matrix uncut(Matrix matrix) const;
  /// Whether any matrix may_stay().
  bool has_held_matrices() const { return heads_ || by_shard_ >= 0; }
  /// The parts that get AdamW, in a tensor that has matrices too.
  std::vector<Matrix> elementwise_parts() const;
  /// Their elements on a shard.
  int64_t elementwise_numel(int shard) const;
  /// Whether the shards divide the matrices of a stack among them.
  bool splits_stack() const;
  /// The first shard that holds all of a head, a TP shard, a tile or a stack's matrix, or -1.
  int holder(const Matrix& matrix) const;
  /// The side of the matrices that the shards cut, if they cut one side alone and none is a copy.
  Axis cut_axis() const;
  /// How much of that side a shard holds.
  int64_t held_length(const Matrix& matrix, int shard) const;
  /// "", "q", "3", "3.gate", "q.5" for a head, "q.shard2", or "q.tile7".
  std::string matrix_name(const Matrix& matrix) const;

 private:
  /// Divides what earlier cuts have left of a dimension: each of its `sections` into `ways` chunks, as
  /// torch.chunk does, so that the last may be short or empty.
  struct Cut {
    int dim, ways, sections;
    int period;                      // shards from one chunk to the next
    const int64_t* sizes = nullptr;  // of the sections, unless they are equal

    int chunk_of(int shard) const { return shard / period % ways; }
    Span section_of(int64_t size, int section) const;
    Span positions(int64_t size, int section, int chunk) const;
    int64_t length(int64_t size, int chunk) const;
  };
  std::span<const Cut> cuts() const { return std::span(cuts_).first(cut_count_); }
  void cut_on_mesh(const Mesh& mesh, Split split);
  void cut_by_tp(int ways, bool separates);
  std::vector<Matrix> parts(bool elementwise) const;
  void add_pieces(Matrix matrix, std::vector<Matrix>& all) const;
  void add_tiles(Matrix matrix, std::vector<Matrix>& all) const;
  Matrix measured(Matrix matrix) const;
  /// The rows and the columns of a tile, in the matrix that it is cut from.
  std::array<Span, 2> tile_spans(int tile, int64_t cols) const;
  int row_dim() const { return tensor_->row_dim(); }
  /// Matrices of the stack for each index of dimension 0.
  int64_t inner_stack() const { return tensor_->stacked ? tensor_->stack_size(shape_) / shape_[0] : 1; }
  int holder_along(int dim, Span run) const;
  int head_axis() const { return tensor_->fused ? tensor_->fused->dim : 0; }
  int64_t head_size(int part) const;
  std::vector<Spans> all_indices() const;
  std::vector<Spans> matrix_indices(const Matrix& matrix) const;
  Region flatten(const std::vector<Spans>& indices) const;
  bool parts_are_contiguous() const;

  const Tensor* tensor_;
  const Fused* parts_ = nullptr;  // null unless the fused parts are separate matrices
  bool heads_ = false;
  int by_shard_ = -1;  // the cut whose chunks are separate matrices
  int64_t tile_ = 0;
  std::vector<int64_t> shape_;
  Span stack_{0, 1};  // the part of the stack's first dimension on this grid
  int shards_;
  std::array<Cut, 3> cuts_{};
  int cut_count_ = 0;
};

}  // namespace canzona
