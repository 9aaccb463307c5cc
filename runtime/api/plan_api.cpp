#include "runtime/api/boundary.h"
#include "schemas/work.h"

using namespace canzona;

namespace {

void open_plan(const JsonDocument& document, int rank, int world_size, canzona_dtype dtype,
               canzona_plan** result) {
  required(result, "plan") = nullptr;
  if (dtype != CANZONA_DTYPE_DEFAULT && dtype != CANZONA_FP32 && dtype != CANZONA_BF16)
    reject("parameters must be fp32 or bf16");
  auto plan = std::make_shared<const Plan>(read_plan(document));
  if (world_size != 0 && world_size != plan->topology.world()) {
    reject("{}: the plan is for {} ranks ({}), but the world size is {}; start {} ranks, or plan again",
           document.source(), plan->topology.world(), describe(plan->topology), world_size,
           plan->topology.world());
  }
  const DType chosen = dtype == CANZONA_DTYPE_DEFAULT ? plan->options.dtype
                                                      : (dtype == CANZONA_FP32 ? DType::kFp32 : DType::kBf16);
  auto layout = std::make_shared<const RankLayout>(plan, rank, chosen);
  *result =
      new canzona_plan{std::move(layout), index_by_name(plan->manifest), state_bytes(*plan, chosen)[rank]};
}

const RankLayout& layout_of(const canzona_plan* plan) { return *required(plan, "plan").layout; }

/// A program from before bf16 gradients would write fp32 values, beyond the buffer's end.
template <class Info>
void require_known_type(const Info* info, const RankBucket& bucket) {
  if (bucket.gradient_dtype != DType::kFp32 && size_of(info, "info") <= offsetof(Info, gradient_dtype))
    reject("the plan has --gradient-dtype bf16, and this program was built for fp32 gradients alone");
}

}  // namespace

canzona_status canzona_plan_load(const char* path, int rank, int world_size, canzona_dtype dtype,
                                 canzona_plan** plan) {
  return guarded(
      [&] { open_plan(JsonDocument::load(required_text(path, "path")), rank, world_size, dtype, plan); });
}

canzona_status canzona_plan_parse(const char* text, int rank, int world_size, canzona_dtype dtype,
                                  canzona_plan** plan) {
  return guarded([&] {
    open_plan(JsonDocument(required_text(text, "text"), "the plan"), rank, world_size, dtype, plan);
  });
}

void canzona_plan_destroy(canzona_plan* plan) { delete plan; }

canzona_status canzona_plan_describe(const canzona_plan* plan, canzona_plan_info* info) {
  return guarded([&] {
    const RankLayout& layout = layout_of(plan);
    canzona_plan_info result{.rank = layout.rank(),
                             .world_size = layout.groups.size(CANZONA_WORLD),
                             .tensors = count_of(layout.tensors),
                             .buckets = count_of(layout.buckets),
                             .matrices = count_of(layout.matrices),
                             .optimizer = layout.plan->options.optimizer.c_str(),
                             .hash = layout.plan->hash.c_str(),
                             .parameter_bytes = layout.parameter_bytes,
                             .gradient_bytes = layout.gradient_bytes,
                             .state_bytes = plan->state_bytes};
    for (const LocalMatrix& matrix : layout.matrices) {
      if (matrix.planned.task.gpu == layout.rank()) result.flops += matrix.planned.cost.flops;
      if (!layout.plan->measured()) continue;
      for (const Part& part : parts_of(*layout.plan, matrix.planned))
        result.seconds += part.gpu == layout.rank() ? static_cast<double>(part.load) * 1e-9 : 0;
    }
    give(info, result, "info");
  });
}

canzona_status canzona_plan_group(const canzona_plan* plan, canzona_group group, int* members,
                                  const int** ranks) {
  return guarded([&] {
    const std::vector<int>& found = item_at(layout_of(plan).groups.members, group, "group");
    required(members, "members") = count_of(found);
    required(ranks, "ranks") = found.data();
  });
}

canzona_status canzona_plan_tensor(const canzona_plan* plan, int tensor, canzona_tensor_info* info) {
  return guarded([&] {
    const RankLayout& layout = layout_of(plan);
    const LocalTensor& local = item_at(layout.tensors, tensor, "tensor");
    canzona_tensor_info result{.name = layout.tensor(tensor).name.c_str(),
                               .is_matrix = layout.tensor(local.source).update == Update::kMatrix ? 1 : 0,
                               .tied_to = local.source == tensor ? -1 : local.source,
                               .bucket = local.bucket};
    if (local.bucket >= 0) {
      const RankBucket& bucket = layout.buckets[local.bucket];
      result.dtype = public_dtype(bucket.dtype);
      result.dimensions = count_of(local.shape);
      result.shape = local.shape.data();
      result.numel = local.numel;
      result.slot_numel = local.slot_numel;
      result.parameter_offset = bucket.parameter_offset + local.offset * bytes_of(bucket.dtype);
      result.gradient_offset = bucket.gradient_offset + local.offset * bytes_of(bucket.gradient_dtype);
      result.gradient_dtype = public_dtype(bucket.gradient_dtype);
      result.has_elementwise_parts = layout.tensor(local.source).has_elementwise_parts() ? 1 : 0;
      result.owned_begin = local.owned.begin;
      result.owned_end = local.owned.end;
      require_known_type(info, bucket);
    }
    give(info, result, "info");
  });
}

canzona_status canzona_plan_find(const canzona_plan* plan, const char* name, int* tensor) {
  return guarded([&] {
    const auto found = required(plan, "plan").index.find(required_text(name, "name"));
    if (found == plan->index.end()) reject("the plan has no tensor \"{}\"", printable(name));
    required(tensor, "tensor") = found->second;
  });
}

canzona_status canzona_plan_bucket(const canzona_plan* plan, int bucket, canzona_bucket_info* info) {
  return guarded([&] {
    const RankBucket& b = item_at(layout_of(plan).buckets, bucket, "bucket");
    require_known_type(info, b);
    give(info,
         {0, group_of(b), public_dtype(b.dtype), b.bucket->numel, b.parameter_offset, b.gradient_offset,
          layout_of(plan).slice_numel[bucket].data(), public_dtype(b.gradient_dtype)},
         "info");
  });
}

canzona_status canzona_plan_matrix(const canzona_plan* plan, int matrix, canzona_matrix_info* info) {
  return guarded([&] {
    const auto& [m, part, untiled] = item_at(layout_of(plan).matrices, matrix, "matrix");
    give(info,
         {0, m.slot->tensor, part.c_str(), m.matrix.rows, m.matrix.cols, m.task.gpu, m.task.micro_group,
          m.task.runs},
         "info");
  });
}
