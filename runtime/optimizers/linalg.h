#pragma once

// Linear algebra above Device, so that every back end has it.

#include "runtime/device/arena.h"
#include "runtime/device/device.h"

namespace canzona {

/// With these lists, a GPU computes the lower triangles of a batch in one launch of equal tiles.
class TileLists {
 public:
  TileLists() = default;
  /// For products A B^T and addends among `views`: batches of one size and one height, as they are read. It
  /// stays empty where the device would not use it.
  TileLists(Arena& arena, const DeviceTraits& traits, std::span<const View> views, int64_t least_side = 256);

  /// Before the first product, once the views lie where they will stay.
  void write(Device& device) const;
  bool is_empty() const { return kernel_.side == 0; }
  GemmTiles of(const Gemm& gemm) const;

 private:
  ListTiles kernel_{};
};

struct Products {
  Device& device;
  bool tf32 = false;
  const TileLists* lists = nullptr;

  /// c = alpha a b + beta c. Any of the three may be transposed.
  void general(const View& a, const View& b, const View& c, float alpha = 1, float beta = 0) const;
  /// The same where the result is known to be symmetric, for little more than half the work.
  void symmetric(const View& a, const View& b, const View& c, float alpha = 1, float beta = 0) const;
  /// The same with a symmetric addend. Unless the result is wanted `whole`, it may have only its lower
  /// triangle.
  void symmetric_plus(Gemm gemm, bool whole) const;
  /// The lower triangle of a symmetric result, with its blocks of 32 on the diagonal.
  void lower(const View& a, const View& b, const View& c, float alpha = 1, float beta = 0) const;

 private:
  bool in_tiles() const { return lists != nullptr && !lists->is_empty(); }
  void multiply_lower(Gemm gemm) const;
  void mirror(const Gemm& gemm) const;
};

/// totals[i] = the sum of squares of fp32 matrix i. `partial` has room for a double for each row of the
/// batch.
void sum_squares(Device& device, const View& matrices, double* partial, double* totals);

void set_identity(Device& device, const View& matrices);

Status make_status(Arena& arena, int64_t room);
void clear(Device& device, const Status& status);
/// The matrices below `count` that have failed. Blocks.
std::vector<int64_t> failures(Device& device, const Status& status, int64_t count);

/// Sets the dense batch `vectors` to the eigenvectors, as rows, of scale x `symmetric`, and `values` to the
/// ascending eigenvalues. Each matrix that fails gets a flag in `status`.
void eigendecompose(Device& device, const View& symmetric, float scale, const View& vectors, float* values,
                    const Status& status);
/// The same for one matrix, in fp64. Returns false if there is no memory for that.
bool eigendecompose_wide(Device& device, const View& symmetric, float scale, const View& vectors,
                         float* values, const Status& status);

}  // namespace canzona
