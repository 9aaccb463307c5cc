#include "schemas/geometry.h"

#include <algorithm>
#include <utility>

namespace canzona {
namespace {

void append(Spans& spans, Span span) {
  if (span.size() == 0) return;
  if (!spans.empty() && spans.back().end == span.begin) {
    spans.back().end = span.end;
  } else {
    spans.push_back(span);
  }
}

/// Row-major positions, within dimensions [first, last), of the given indices.
Spans flatten_dimensions(const std::vector<int64_t>& shape, const std::vector<Spans>& indices, int first,
                         int last) {
  Spans flat{{0, 1}};
  for (int dim = first; dim < last; ++dim) {
    const int64_t size = shape[dim];
    Spans next;
    for (const Span outer : flat) {
      if (total_size(indices[dim]) == size) {
        append(next, {outer.begin * size, outer.end * size});
        continue;
      }
      for (int64_t i = outer.begin; i < outer.end; ++i) {
        for (const Span inner : indices[dim]) append(next, {i * size + inner.begin, i * size + inner.end});
      }
    }
    flat = std::move(next);
  }
  return flat;
}

struct Run {
  int64_t size, a, b;
};

std::vector<Run> shared_runs(const Spans& a, const Spans& b) {
  std::vector<Run> runs;
  int64_t a_before = 0;
  int64_t b_before = 0;
  for (size_t i = 0, j = 0; i < a.size() && j < b.size();) {
    const int64_t begin = std::max(a[i].begin, b[j].begin);
    const int64_t end = std::min(a[i].end, b[j].end);
    if (begin < end)
      runs.push_back({end - begin, a_before + begin - a[i].begin, b_before + begin - b[j].begin});
    if (a[i].end <= b[j].end) {
      a_before += a[i++].size();
    } else {
      b_before += b[j++].size();
    }
  }
  return runs;
}

}  // namespace

int64_t total_size(const Spans& spans) {
  int64_t total = 0;
  for (const Span span : spans) total += span.size();
  return total;
}

Spans take(const Spans& spans, Span positions) {
  Spans taken;
  int64_t before = 0;
  for (const Span span : spans) {
    const auto within = [&](int64_t position) {
      return span.begin + std::clamp<int64_t>(position - before, 0, span.size());
    };
    append(taken, {within(positions.begin), within(positions.end)});
    before += span.size();
  }
  return taken;
}

std::vector<Overlap> overlaps(const Region& a, const Region& b) {
  std::vector<Overlap> result;
  const std::vector<Run> cols = shared_runs(a.cols, b.cols);
  for (const Run& row : shared_runs(a.rows, b.rows)) {
    for (const Run& col : cols) result.push_back({row.size, col.size, row.a, col.a, row.b, col.b});
  }
  return result;
}

Span ShardedTensor::Cut::section_of(int64_t size, int section) const {
  const int64_t each = sizes != nullptr ? sizes[section] : ceil_div(size, sections);
  const int64_t begin =
      sizes != nullptr ? std::accumulate(sizes, sizes + section, int64_t{0}) : section * each;
  return {begin, begin + each};
}

Span ShardedTensor::Cut::positions(int64_t size, int section, int chunk) const {
  const Span all = section_of(size, section);
  const int64_t step = ceil_div(all.size(), ways);
  const int64_t end = std::min(all.end, size);
  return {std::min(all.begin + chunk * step, end), std::min(all.begin + (chunk + 1) * step, end)};
}

int64_t ShardedTensor::Cut::length(int64_t size, int chunk) const {
  int64_t total = 0;
  for (int section = 0; section < sections; ++section) total += positions(size, section, chunk).size();
  return total;
}

ShardedTensor::ShardedTensor(const Tensor& tensor, const Topology& topology, Split split, int expert_rank)
    : tensor_(&tensor), shape_(tensor.shape), shards_(expert_rank == kDense ? topology.tp : topology.etp) {
  if (topology.mesh) {
    cut_on_mesh(*topology.mesh, split);
  } else if (topology.fsdp && !shape_.empty()) {
    cuts_[cut_count_++] = {tensor.fsdp_dim.value_or(0), shards_, 1, 1};
  } else if (!topology.fsdp && tensor.tp_dim) {
    cut_by_tp(shards_, split.shards);
  }
  if (tensor.tp_pad > 0) {
    const int tp = topology.mesh ? topology.mesh->tp : (topology.fsdp ? 1 : shards_);
    shape_[0] = round_up(shape_[0], int64_t{tensor.tp_pad} * tp);
  }
  if (tensor.stacked) stack_ = {0, shape_[0]};
  if (tensor.experts > 0 && !tensor.expert && expert_rank != kDense) {
    const int64_t each = tensor.experts / topology.ep;
    stack_ = {expert_rank * each, (expert_rank + 1) * each};
  }
  if (tensor.fused && (split.separates(tensor.fused->kind) || tensor.has_elementwise_parts()))
    parts_ = &*tensor.fused;
  heads_ = split.heads && (tensor.head_dim > 0 || (parts_ != nullptr && !parts_->head_dims.empty()));
  if (by_shard_ < 0) tile_ = split.tile;
}

void ShardedTensor::cut_by_tp(int ways, bool separates) {
  const Tensor& tensor = *tensor_;
  Cut& cut = cuts_[cut_count_] = {*tensor.tp_dim, ways, tensor.tp_stride, 1};
  if (tensor.fused && tensor.fused->sharded_apart) {
    cut.sections = count_of(tensor.fused->sizes);
    cut.sizes = tensor.fused->sizes.data();
  }
  if (separates && ways > 1 && cut.dim >= row_dim()) by_shard_ = cut_count_;
  ++cut_count_;
}

void ShardedTensor::cut_on_mesh(const Mesh& mesh, Split split) {
  const Tensor& tensor = *tensor_;
  const bool stack_of_experts = tensor.experts > 0 && !tensor.expert;
  const int ep = stack_of_experts ? mesh.ep : 1;
  const int tp = tensor.experts > 0 ? mesh.etp : mesh.tp;
  const int fsdp = shards_ / (ep * tp);
  if (ep > 1) cuts_[cut_count_++] = {0, ep, 1, tp};
  if (tensor.tp_dim && tp > 1) cut_by_tp(tp, split.shards);
  const int usual = stack_of_experts && shape_.size() > 1
                        ? mesh.expert_dim.value_or(ep * fsdp > tensor.experts ? 1 : 0)
                        : 0;
  if (!shape_.empty()) cuts_[cut_count_++] = {tensor.fsdp_dim.value_or(usual), fsdp, 1, ep * tp};
}

int ShardedTensor::copy_of(int shard) const {
  int copy = shard;
  for (const Cut& cut : cuts()) copy -= cut.chunk_of(shard) * cut.period;
  return copy;
}

int ShardedTensor::ways() const {
  int ways = 1;
  for (const Cut& cut : cuts()) ways *= cut.dim >= row_dim() ? cut.ways : 1;
  return ways;
}

bool ShardedTensor::splits_stack() const {
  return std::ranges::any_of(cuts(), [&](const Cut& cut) { return cut.dim < row_dim() && cut.ways > 1; });
}

std::vector<Spans> ShardedTensor::all_indices() const {
  std::vector<Spans> indices;
  indices.reserve(shape_.size());
  for (const int64_t size : shape_) indices.push_back({{0, size}});
  if (tensor_->stacked) indices[0] = {stack_};
  return indices;
}

std::vector<int64_t> ShardedTensor::local_shape(int shard) const {
  std::vector<int64_t> local = shape_;
  if (tensor_->stacked) local[0] = stack_.size();
  for (const Cut& cut : cuts()) local[cut.dim] = cut.length(local[cut.dim], cut.chunk_of(shard));
  return local;
}

int64_t ShardedTensor::local_numel(int shard) const {
  int64_t numel = 1;
  for (const int64_t size : local_shape(shard)) numel *= size;
  return numel;
}

Region ShardedTensor::flatten(const std::vector<Spans>& indices) const {
  const int rank = count_of(shape_);
  const int row_dims = std::min(rank, row_dim() + 1);
  return {flatten_dimensions(shape_, indices, 0, row_dims),
          flatten_dimensions(shape_, indices, row_dims, rank)};
}

Region ShardedTensor::whole() const {
  std::vector<Spans> indices = all_indices();
  if (tensor_->stacked) indices[0] = {{0, shape_[0]}};
  return flatten(indices);
}

Region ShardedTensor::shard_region(int shard) const {
  std::vector<Spans> indices = all_indices();
  for (const Cut& cut : cuts()) {
    const Spans before = std::exchange(indices[cut.dim], {});
    for (int section = 0; section < cut.sections; ++section) {
      for (const Span span : take(before, cut.positions(total_size(before), section, cut.chunk_of(shard))))
        append(indices[cut.dim], span);
    }
  }
  return flatten(indices);
}

/// Whether each part is one run of rows in the slot, and the same run on every shard.
bool ShardedTensor::parts_are_contiguous() const {
  if (parts_ == nullptr || parts_->groups != 1 || parts_->dim != row_dim()) return false;
  return std::ranges::all_of(cuts(), [&](const Cut& cut) {
    const auto fills_sections = [&](int64_t size) {
      return size % (cut.sizes != nullptr ? cut.ways : shape_[cut.dim] / cut.sections) == 0;
    };
    return cut.ways == 1 || cut.dim != parts_->dim || std::ranges::all_of(parts_->sizes, fills_sections);
  });
}

std::vector<Matrix> ShardedTensor::matrices() const {
  if (tensor_->update != Update::kMatrix) return {};
  std::vector<Matrix> whole = parts(false);
  if (!has_held_matrices() && tile_ == 0) return whole;
  std::vector<Matrix> result;
  for (Matrix matrix : whole) {
    const int64_t size = heads_ ? head_size(matrix.part) : 0;
    if (size == 0) {
      add_pieces(matrix, result);
      continue;
    }
    const int64_t heads = std::exchange(head_axis() == 0 ? matrix.rows : matrix.cols, size) / size;
    for (matrix.head = 0; matrix.head < heads; ++matrix.head) add_pieces(matrix, result);
  }
  return result;
}

void ShardedTensor::add_pieces(Matrix matrix, std::vector<Matrix>& all) const {
  if (by_shard_ < 0) return add_tiles(matrix, all);
  for (matrix.shard = 0; matrix.shard < cuts_[by_shard_].ways; ++matrix.shard) {
    if (const Matrix piece = measured(matrix); piece.numel() > 0) all.push_back(piece);
  }
}

void ShardedTensor::add_tiles(Matrix matrix, std::vector<Matrix>& all) const {
  const int64_t rows = matrix.rows, cols = matrix.cols;
  if (tile_ == 0 || std::max(rows, cols) <= tile_) return all.push_back(matrix);
  if (static_cast<double>(ceil_div(rows, tile_)) * static_cast<double>(ceil_div(cols, tile_)) >
      kMaxMatrices - count_of(all))
    reject("its tiles pass the limit of {} matrices", kMaxMatrices);
  for (matrix.tile = 0; matrix.tile < ceil_div(rows, tile_) * ceil_div(cols, tile_); ++matrix.tile) {
    const auto [down, across] = tile_spans(matrix.tile, cols);
    matrix.rows = std::min(down.end, rows) - down.begin;
    matrix.cols = std::min(across.end, cols) - across.begin;
    all.push_back(matrix);
  }
}

std::array<Span, 2> ShardedTensor::tile_spans(int tile, int64_t cols) const {
  const int64_t row = tile / ceil_div(cols, tile_) * tile_, col = tile % ceil_div(cols, tile_) * tile_;
  return {Span{row, row + tile_}, Span{col, col + tile_}};
}

Matrix ShardedTensor::measured(Matrix matrix) const {
  const std::vector<Spans> indices = matrix_indices(matrix);
  matrix.rows = total_size(indices[row_dim()]);
  matrix.cols = 1;
  for (int dim = row_dim() + 1; dim < count_of(shape_); ++dim) matrix.cols *= total_size(indices[dim]);
  return matrix;
}

Matrix ShardedTensor::untiled(Matrix matrix) const {
  return std::exchange(matrix.tile, -1) < 0 ? matrix : measured(matrix);
}

Matrix ShardedTensor::uncut(Matrix matrix) const {
  return std::exchange(matrix.shard, -1) < 0 ? untiled(matrix) : measured(matrix);
}

std::vector<Matrix> ShardedTensor::elementwise_parts() const {
  return tensor_->has_elementwise_parts() ? parts(true) : std::vector<Matrix>();
}

int64_t ShardedTensor::elementwise_numel(int shard) const {
  int64_t numel = 0;
  for (const Matrix& part : elementwise_parts()) {
    for (const Overlap& at : overlaps(shard_region(shard), matrix_region(part))) numel += at.rows * at.cols;
  }
  return numel;
}

/// Of one rule, for each matrix of the stack.
std::vector<Matrix> ShardedTensor::parts(bool elementwise) const {
  const int row_dim = this->row_dim();
  int64_t cols = 1;
  for (int dim = row_dim + 1; dim < count_of(shape_); ++dim) cols *= shape_[dim];

  // A cut may fall inside the slot only where every shard agrees, and only on an aligned element.
  const int64_t slot = slot_numel();
  const Span stacks{stack_.begin * inner_stack(), stack_.end * inner_stack()};
  const int64_t each = slot / stacks.size();
  const bool even = slot == local_numel(shards_ - 1) && !splits_stack();
  // Parts that get AdamW have no host to say who owns them, so their tensor has one owner.
  const bool cut_stack = even && each % kSliceAlignment == 0 && !tensor_->has_elementwise_parts();
  const int64_t local_rows = local_shape(0)[row_dim];
  const auto part_numel = [&](int64_t size) {
    return size / (shape_[row_dim] / local_rows) * (each / local_rows);
  };
  const bool cut_parts =
      cut_stack && parts_are_contiguous() && std::ranges::all_of(parts_->sizes, [&](int64_t size) {
        return part_numel(size) % kSliceAlignment == 0;
      });

  std::vector<Matrix> result;
  for (int64_t stack = stacks.begin; stack < stacks.end; ++stack) {
    int64_t cursor = (stack - stacks.begin) * each;
    const Span extent = cut_stack ? Span{cursor, cursor + each} : Span{0, slot};
    for (int part = 0; part < (parts_ != nullptr ? count_of(parts_->sizes) : 1); ++part) {
      Matrix matrix{stack, part, shape_[row_dim], cols, extent};
      if (parts_ != nullptr) {
        int64_t& side = parts_->dim == row_dim ? matrix.rows : matrix.cols;
        side = side / shape_[parts_->dim] * parts_->sizes[part];
      }
      if (cut_parts) {
        matrix.extent = {cursor, cursor + part_numel(matrix.rows)};
        cursor = matrix.extent.end;
      }
      if ((parts_ != nullptr && parts_->is_elementwise(part)) == elementwise) result.push_back(matrix);
    }
  }
  return result;
}

int64_t ShardedTensor::head_size(int part) const {
  if (parts_ != nullptr && !parts_->head_dims.empty()) return parts_->head_dims[part];
  const bool part_of_head = parts_ != nullptr && parts_->kind == FusedKind::kMla;
  return part_of_head ? parts_->sizes[part] / parts_->groups : tensor_->head_dim;
}

std::vector<Spans> ShardedTensor::matrix_indices(const Matrix& matrix) const {
  std::vector<Spans> indices = all_indices();
  for (int64_t dim = row_dim() - 1, rest = matrix.stack; dim >= 0; rest /= shape_[dim--])
    indices[dim] = {{rest % shape_[dim], rest % shape_[dim] + 1}};
  if (parts_ != nullptr) {
    int64_t before = 0;
    for (int part = 0; part < matrix.part; ++part) before += parts_->sizes[part] / parts_->groups;
    const int64_t run = shape_[parts_->dim] / parts_->groups;
    const int64_t size = parts_->sizes[matrix.part] / parts_->groups;
    Spans& spans = indices[parts_->dim];
    spans.clear();
    for (int64_t begin = before; begin < shape_[parts_->dim]; begin += run)
      spans.push_back({begin, begin + size});
  }
  if (matrix.head >= 0) {
    const int64_t size = head_size(matrix.part);
    indices[head_axis()] = take(indices[head_axis()], {matrix.head * size, (matrix.head + 1) * size});
  }
  if (matrix.shard >= 0) {
    const Cut& cut = cuts_[by_shard_];
    const Spans before = std::exchange(indices[cut.dim], {});
    for (int section = 0; section < cut.sections; ++section) {
      const Span held = cut.positions(shape_[cut.dim], section, matrix.shard);
      for (const Span span : before) {
        const int64_t begin = std::max(span.begin, held.begin);
        append(indices[cut.dim], {begin, std::max(begin, std::min(span.end, held.end))});
      }
    }
  }
  return indices;
}

Region ShardedTensor::matrix_region(const Matrix& matrix) const {
  Region region = flatten(matrix_indices(matrix));
  if (matrix.tile < 0) return region;
  const auto [down, across] = tile_spans(matrix.tile, total_size(region.cols));
  return {take(region.rows, down), take(region.cols, across)};
}

int ShardedTensor::holder(const Matrix& matrix) const {
  if (matrix.shard >= 0 && ways() == cuts_[by_shard_].ways && !splits_stack()) return matrix.shard;
  if (matrix.tile >= 0 || matrix.shard >= 0) {
    if (count_of(shape_) > row_dim() + 2 || splits_stack()) return -1;
    std::vector<Spans> indices = matrix_indices(matrix);
    int shard = 0;
    for (const int side : {0, 1}) {
      Spans& spans = indices[row_dim() + side];
      if (matrix.tile >= 0) spans = take(spans, tile_spans(matrix.tile, total_size(indices.back()))[side]);
      const int along = holder_along(row_dim() + side, {spans.front().begin, spans.back().end});
      if (along < 0) return -1;
      shard += along;
    }
    return shard;
  }
  if (matrix.head >= 0) {
    const auto cuts_across = [&](const Cut& cut) { return cut.ways > 1 && cut.dim != head_axis(); };
    if (std::ranges::any_of(cuts(), cuts_across)) return -1;
    return holder_along(head_axis(), matrix_indices(matrix)[head_axis()][0]);
  }
  if (!tensor_->stacked || ways() > 1) return -1;
  int shard = 0;
  int64_t rest = matrix.stack - stack_.begin * inner_stack();
  for (int dim = row_dim() - 1; dim >= 0; rest /= shape_[dim--])
    shard += holder_along(dim, {rest % shape_[dim], rest % shape_[dim] + 1});
  return shard;
}

/// Follows one run of indices through the cuts of its dimension.
int ShardedTensor::holder_along(int dim, Span run) const {
  int64_t size = dim == 0 && tensor_->stacked ? stack_.size() : shape_[dim];
  int shard = 0;
  for (const Cut& cut : cuts()) {
    if (cut.ways == 1 || cut.dim != dim) continue;
    int section = 0;
    while (cut.section_of(size, section).end <= run.begin) ++section;
    const Span all = cut.section_of(size, section);
    const int chunk = static_cast<int>((run.begin - all.begin) / ceil_div(all.size(), cut.ways));
    const Span held = cut.positions(size, section, chunk);
    if (run.end > held.end) return -1;
    int64_t shift = -held.begin;
    for (int before = 0; before < section; ++before) shift += cut.positions(size, before, chunk).size();
    run = {run.begin + shift, run.end + shift};
    size = cut.length(size, chunk);
    shard += chunk * cut.period;
  }
  return shard;
}

Axis ShardedTensor::cut_axis() const {
  if (shards_ == 1 || ways() != shards_) return Axis::kNone;
  const auto cuts_rows = [&](const Cut& cut) { return cut.ways > 1 && cut.dim == row_dim(); };
  const auto cuts_cols = [&](const Cut& cut) { return cut.ways > 1 && cut.dim > row_dim(); };
  if (std::ranges::none_of(cuts(), cuts_cols)) return Axis::kRows;
  return std::ranges::none_of(cuts(), cuts_rows) ? Axis::kCols : Axis::kNone;
}

int64_t ShardedTensor::held_length(const Matrix& matrix, int shard) const {
  int64_t numel = 0;
  if (parts_ == nullptr && !has_held_matrices() && matrix.tile < 0) {
    numel = local_numel(shard) / (stack_.size() * inner_stack());
  } else {
    for (const Overlap& piece : overlaps(shard_region(shard), matrix_region(matrix)))
      numel += piece.rows * piece.cols;
  }
  return numel / (cut_axis() == Axis::kRows ? matrix.cols : matrix.rows);
}

std::string ShardedTensor::matrix_name(const Matrix& matrix) const {
  std::string name = tensor_->stacked ? std::to_string(matrix.stack) : "";
  if (parts_ != nullptr) name += (name.empty() ? "" : ".") + parts_->names[matrix.part];
  if (matrix.head >= 0) name += (name.empty() ? "" : ".") + std::to_string(matrix.head);
  if (matrix.shard >= 0) name += fmt::format("{}shard{}", name.empty() ? "" : ".", matrix.shard);
  if (matrix.tile >= 0) name += fmt::format("{}tile{}", name.empty() ? "" : ".", matrix.tile);
  return name;
}

}  // namespace canzona
