/* Canzona's runtime: loads a plan on one rank and performs optimizer steps.
 *
 * Every function that can fail returns a status, and canzona_last_error() then says why. Nothing here exits,
 * aborts or prints unasked. Use a runtime from one thread at a time. A "collective" function must be called
 * by every rank, in the same order.
 *
 * Each struct starts with its own size, so that later releases can add fields at the end. Initialise one as
 *     canzona_config config = {sizeof config};
 * and a field left at zero takes its default.
 */
#ifndef CANZONA_CANZONA_H
#define CANZONA_CANZONA_H

#include <stddef.h>
#include <stdint.h>

#define CANZONA_API __attribute__((visibility("default")))

#ifdef __cplusplus
extern "C" {
#endif

typedef enum canzona_status {
  CANZONA_OK = 0,
  CANZONA_BAD_INPUT = 1, /* an argument, a plan or a checkpoint; nothing has changed */
  CANZONA_BAD_ORDER = 2, /* a call at the wrong time; nothing has changed */
  CANZONA_FILE_ERROR = 3,
  /* After any of the following, a runtime can only be destroyed. */
  CANZONA_COMMUNICATION_ERROR = 4,
  CANZONA_DEVICE_ERROR = 5,
  CANZONA_INTERNAL_ERROR = 6
} canzona_status;

/* The last failure on this thread. Valid until the next one. */
CANZONA_API const char* canzona_last_error(void);

typedef enum canzona_dtype {
  CANZONA_DTYPE_DEFAULT = 0,
  CANZONA_FP32,
  CANZONA_BF16,
  CANZONA_FP64,
  CANZONA_INT64
} canzona_dtype;

/* The sets of ranks that communicate. Members are in ascending order of rank. */
typedef enum canzona_group {
  CANZONA_WORLD = 0,
  CANZONA_DATA,        /* the DP x CP replicas of this rank's dense tensors */
  CANZONA_EXPERT_DATA, /* the replicas of its experts */
  CANZONA_TENSOR,      /* its TP (or FSDP) group, widened to hold whole expert-TP groups */
  CANZONA_TIED,        /* the pipeline stages that share tied tensors */
  CANZONA_GROUP_COUNT
} canzona_group;

/* ---- A plan, as one rank sees it ---- */

typedef struct canzona_plan canzona_plan;

/* Reads and validates a plan. A `world_size` of 0 is not checked. `dtype` is that of parameters whose
 * manifest entry names none; the default is the plan's. */
CANZONA_API canzona_status canzona_plan_load(const char* path, int rank, int world_size, canzona_dtype dtype,
                                             canzona_plan** plan);
/* The same from JSON text. */
CANZONA_API canzona_status canzona_plan_parse(const char* text, int rank, int world_size, canzona_dtype dtype,
                                              canzona_plan** plan);
/* A runtime made from the plan may outlive it. Strings and arrays that the plan returned may not. */
CANZONA_API void canzona_plan_destroy(canzona_plan* plan);

typedef struct canzona_plan_info {
  size_t size;
  int rank, world_size;
  int tensors;  /* in the whole model, numbered in forward order */
  int buckets;  /* on this rank, numbered in the order in which they are reduced */
  int matrices; /* that this rank's CANZONA_TENSOR group updates */
  const char* optimizer;
  const char* hash;
  int64_t parameter_bytes, gradient_bytes; /* of this rank's two flat buffers */
  int64_t state_bytes;                     /* predicted: master weights and optimizer state */
  int64_t flops;                           /* of the matrices that this rank hosts */
  double seconds;                          /* predicted for them, if the plan has measured costs */
} canzona_plan_info;
CANZONA_API canzona_status canzona_plan_describe(const canzona_plan* plan, canzona_plan_info* info);
/* A group that the plan does not use has this rank alone. */
CANZONA_API canzona_status canzona_plan_group(const canzona_plan* plan, canzona_group group, int* members,
                                              const int** ranks);

typedef struct canzona_tensor_info {
  size_t size;
  const char* name;
  int is_matrix; /* or element-wise, under AdamW */
  int tied_to;   /* the tensor whose storage this one shares, or -1 */
  int bucket;    /* -1 if it is frozen, or not on this rank; the rest is then zero */
  canzona_dtype dtype;
  int dimensions;
  const int64_t* shape; /* of this rank's shard, which is contiguous and row-major */
  int64_t numel;
  int64_t slot_numel;                        /* room reserved for it: the size of the largest shard */
  int64_t parameter_offset, gradient_offset; /* bytes into the flat buffers */
  int64_t owned_begin, owned_end;            /* the elements of the shard that this rank updates */
  canzona_dtype gradient_dtype; /* fp32, or bf16 for a bf16 tensor in a plan with --gradient-dtype bf16 */
  int has_elementwise_parts;    /* a matrix, but some of its fused parts get AdamW */
} canzona_tensor_info;
CANZONA_API canzona_status canzona_plan_tensor(const canzona_plan* plan, int tensor,
                                               canzona_tensor_info* info);
CANZONA_API canzona_status canzona_plan_find(const canzona_plan* plan, const char* name, int* tensor);

typedef struct canzona_bucket_info {
  size_t size;
  canzona_group group; /* over which it is reduced and gathered */
  canzona_dtype dtype;
  int64_t numel;
  int64_t parameter_offset, gradient_offset;
  const int64_t* slice_numel; /* for each member of the group; the slices lie end to end */
  canzona_dtype gradient_dtype;
} canzona_bucket_info;
CANZONA_API canzona_status canzona_plan_bucket(const canzona_plan* plan, int bucket,
                                               canzona_bucket_info* info);

typedef struct canzona_matrix_info {
  size_t size;
  int tensor;
  const char* part; /* "" for a whole tensor, else such as "q", "3.gate", "q.5" for a head, or "q.tile7" */
  int64_t rows, cols;
  int host; /* global rank */
  int micro_group;
  int runs; /* above 0 if it is shared: its shards stay where they are, and the host runs only the core */
} canzona_matrix_info;
CANZONA_API canzona_status canzona_plan_matrix(const canzona_plan* plan, int matrix,
                                               canzona_matrix_info* info);

/* ---- What a trainer can supply ---- */

typedef enum canzona_collective_kind {
  CANZONA_REDUCE_SCATTER, /* in place: member i ends with the sum of slice i; its other slices may hold
                             anything */
  CANZONA_ALL_GATHER,     /* in place: every member ends with member i's slice i */
  CANZONA_ALL_TO_ALL, /* slice i of `data` goes to member i, whose slice arrives in slice i of `received` */
  CANZONA_ALL_REDUCE  /* in place: every member ends with the same sum of counts[0] elements */
} canzona_collective_kind;

/* The struct and its arrays stay valid until the wait for it returns. */
typedef struct canzona_collective {
  size_t size;
  canzona_collective_kind kind;
  canzona_group group; /* has two or more members */
  canzona_dtype dtype;
  void* data;
  const int64_t* counts; /* elements in each member's slice; the slices lie end to end */
  void* received;
  const int64_t* received_counts;
  const char* label; /* such as "reduce-scatter of bucket 3" */
  void* stream;      /* with CUDA: start after its work, and make it wait in `wait` */
} canzona_collective;

/* Both are called on the thread that called the runtime, in the same order on all members. They return NULL,
 * or a message that stays valid until the next call. Several collectives may be under way at once. */
typedef struct canzona_collectives {
  size_t size;
  void* user;
  const char* (*start)(void* user, const canzona_collective* collective);
  const char* (*wait)(void* user, const canzona_collective* collective, double timeout_seconds);
} canzona_collectives;

typedef struct canzona_update {
  size_t size;
  int tensor;
  int64_t rows, cols;
  float* matrix; /* in: the mean gradient, unscaled and clipped. Out: the direction D */
  float* state;  /* starts as zeros, and is saved in checkpoints */
  int64_t step;  /* from 1; skipped steps are not counted, and not shown to the optimizer */
  void* stream;  /* with CUDA, the pointers are device pointers, and work goes on this stream */
} canzona_update;

/* A matrix optimizer. The runtime applies W = (1 - lr x weight_decay) W - lr x D. */
typedef struct canzona_optimizer {
  size_t size;
  void* user;
  const char* name; /* as given to `canzona plan --optimizer` */
  int64_t (*flops)(void* user, int64_t rows, int64_t cols);
  int64_t (*state_floats)(void* user, int64_t rows, int64_t cols);
  const char* (*update)(void* user, const canzona_update* update); /* NULL, or what went wrong */
} canzona_optimizer;

/* Receives timed spans, which nest. `thread` is 0 for the runtime and 1 for MPI's own thread. Times are
 * nanoseconds of the monotonic clock. With CUDA, tracing makes the host wait for each span. */
typedef void (*canzona_trace)(void* user, int thread, const char* phase, const char* detail, int64_t begin,
                              int64_t end);

typedef enum canzona_log_level {
  CANZONA_LOG_OFF = 0,
  CANZONA_LOG_ERROR,   /* a failure, with what the rank was waiting for */
  CANZONA_LOG_WARNING, /* what canzona_take_warning returns */
  CANZONA_LOG_INFO,    /* the plan's hash, library versions, memory, and checkpoints */
  CANZONA_LOG_DEBUG    /* each step and each collective */
} canzona_log_level;
/* Receives one line, which starts with the rank. Calls come one at a time, from any thread. */
typedef void (*canzona_log)(void* user, canzona_log_level level, const char* line);

/* Fortran's sgemm_, with 32-bit integers. */
typedef void (*canzona_sgemm)(const char*, const char*, const int*, const int*, const int*, const float*,
                              const float*, const int*, const float*, const int*, const float*, float*,
                              const int*, size_t, size_t);

/* ---- The runtime ---- */

typedef enum canzona_backend { CANZONA_CPU = 0, CANZONA_CUDA } canzona_backend;
/* How NCCL may use the flat buffers: through copies, directly, or as symmetric windows. */
typedef enum canzona_registration {
  CANZONA_UNREGISTERED = 0,
  CANZONA_REGISTERED,
  CANZONA_SYMMETRIC
} canzona_registration;
#define CANZONA_NCCL_ID_BYTES 128
#define CANZONA_DEFAULT_TIMEOUT_SECONDS 600.0

typedef struct canzona_config {
  size_t size;
  canzona_backend backend;
  int threads;            /* on the CPU; default: OpenMP's */
  double timeout_seconds; /* for any wait */
  canzona_dtype wire;     /* of gradients and updates in transit: fp32 (default) or bf16. Sums are in fp32 */

  /* Parameter groups: a JSON object of settings for each, or NULL for the defaults. A group holds matrices or
   * element-wise tensors, never both. Without `tensor_groups`, group 0 has the matrices and group 1 the rest.
   */
  int groups;
  const char* const* group_settings;
  const int* tensor_groups; /* for each tensor of the plan; ignored for one that is not on this rank */

  /* The flat buffers, aligned to 16 bytes or more, if the trainer wants to own them. */
  void* parameters;
  void* gradients;

  const canzona_collectives* collectives; /* needed for several ranks on the CPU; replaces NCCL with CUDA */
  const canzona_optimizer* optimizer;
  canzona_trace trace;
  void* trace_user;

  int cuda_device;     /* canzona_create leaves it current */
  void* cuda_stream;   /* cudaStream_t on which the trainer computes; default: the default stream */
  void* nccl_comm;     /* the trainer's ncclComm_t over all ranks, from which ours are split; or else */
  const void* nccl_id; /* the bytes from canzona_nccl_id, the same on all ranks */

  canzona_dtype tp_wire; /* of matrices between shards and hosts, in place of `wire` */
  /* With 0, a step starts every bucket's all-gather. With N, it starts the first N, and each wait for a
   * bucket starts those up to N after it. The experts' buckets are counted apart from the others. All ranks
   * must then await their parameters at the same points, since the trainer's own collectives fall between
   * ours. */
  int gathers_ahead;
  canzona_log_level log_level;
  canzona_log log; /* default: standard error */
  void* log_user;
  canzona_sgemm sgemm; /* on the CPU, for fp32 products. It must use OpenMP's threads */
  int64_t in_place;    /* the trainer keeps all tensors and state: see the last section */
  /* Only with our own NCCL calls. Flat buffers that the trainer gives must then come from ncclMemAlloc. */
  canzona_registration registration;
  /* For each tensor with element-wise parts: their group. Without tensor_groups, that is group 1 by default.
   */
  const int* part_groups;
} canzona_config;

CANZONA_API int canzona_cpu_has_bf16(void);                  /* if so, plan with --device cpu-bf16 */
CANZONA_API canzona_status canzona_cuda_devices(int* count); /* an error if there is none */
CANZONA_API canzona_status canzona_nccl_id(void* id);

typedef struct canzona_runtime canzona_runtime;

/* Collective. Allocates all memory, and checks that the ranks have the same plan. The callbacks' `user` data
 * must outlive the runtime. Gradients start as zeros; write the initial parameters, equal on all replicas,
 * next. */
CANZONA_API canzona_status canzona_create(const canzona_plan* plan, const canzona_config* config,
                                          canzona_runtime** runtime);
/* With NCCL, all ranks must destroy their runtimes in the same order. */
CANZONA_API void canzona_destroy(canzona_runtime* runtime);
/* The same on a rank that is leaving after a failure. It waits for no other, and their collectives fail. */
CANZONA_API void canzona_abort(canzona_runtime* runtime);

typedef struct canzona_memory {
  size_t size;
  void* parameters; /* the flat buffers: see canzona_tensor_info for offsets */
  void* gradients;
  int64_t state_bytes;    /* master weights and optimizer state */
  int64_t scratch_bytes;  /* everything else that the runtime holds on the device */
  int64_t borrowed_bytes; /* for each step in place */
} canzona_memory;
CANZONA_API canzona_status canzona_get_memory(const canzona_runtime* runtime, canzona_memory* memory);

/* Blocking copies between the host and the device's memory, for trainers that have no CUDA code. */
CANZONA_API canzona_status canzona_write(canzona_runtime* runtime, void* device, const void* host,
                                         size_t bytes);
CANZONA_API canzona_status canzona_read(canzona_runtime* runtime, void* host, const void* device,
                                        size_t bytes);

/* With CUDA: the trainer now computes on this stream, which will wait for the work on the last one. */
CANZONA_API canzona_status canzona_set_stream(canzona_runtime* runtime, void* cuda_stream);

/* Changes a numeric setting of a group, such as "lr", from the next step on. Do it on all ranks of the group.
 */
CANZONA_API canzona_status canzona_set(canzona_runtime* runtime, int group, const char* name, double value);
/* Until it is called with NULL, each step reads the group's "lr" from the device's memory, unchecked. */
CANZONA_API canzona_status canzona_set_lr_address(canzona_runtime* runtime, int group, const float* lr);

/* This rank has finished adding to the tensor's gradient, and will not touch it until after the step. Buckets
 * are reduced, in order, as they complete. Optional: a step reduces whatever is left. */
CANZONA_API canzona_status canzona_gradient_ready(canzona_runtime* runtime, int tensor);
/* The same, for a gradient that this rank has left at zero because it has none. A tensor with no gradient on
 * any rank keeps its weights and its state. It starts no reduction until a gradient has been marked ready. */
CANZONA_API canzona_status canzona_gradient_absent(canzona_runtime* runtime, int tensor);
/* Collective, and optional. Undoes all marks, and completes the reduction, which the step will not repeat.
 * Each rank then has the sum over the replicas in the slices that it owns, and anything in the others. */
CANZONA_API canzona_status canzona_reduce_gradients(canzona_runtime* runtime);
/* Collective. Undoes all marks, so that more can be added to the gradients; the step will see the total. This
 * costs a second reduction: it is cheaper to mark nothing before the last micro-batch. Afterwards
 * each rank has the sum over the replicas in the slices that it owns, and zeros in the others. After
 * canzona_reduce_gradients it only writes those zeros, and is not collective. */
CANZONA_API canzona_status canzona_resume_accumulation(canzona_runtime* runtime);

typedef struct canzona_step_options {
  size_t size;
  double max_gradient_norm; /* default: no clipping */
  double loss_scale;        /* by which the gradients are too large; default: 1 */
  int gradients_reduced;    /* every replica has the mean already, so it is not formed again. The same on all
                               ranks. Only the slices that a rank owns are read, and tied stages are still
   summed. No tensor may be marked ready */
  int64_t count_zeros;      /* for the report; it takes a second pass over the gradients */
} canzona_step_options;

/* Collective. Sums the gradients over their replicas, divides by DP x CP, and updates, unless any of them is
 * inf or NaN, or under Shampoo and SOAP their clipped norm is above 1e16. Zeroes the gradients, and starts to
 * gather the parameters. `options` may be NULL. */
CANZONA_API canzona_status canzona_step(canzona_runtime* runtime, const canzona_step_options* options);

/* Collective, and blocking. The norm that a step with these options would find now. Unless they say that the
 * gradients are reduced, it first reduces them as canzona_reduce_gradients does, but absent gradients stay
 * absent. */
CANZONA_API canzona_status canzona_gradient_norm(canzona_runtime* runtime,
                                                 const canzona_step_options* options, double* norm);

/* Call before using a tensor's parameters after a step or a load; -1 awaits all. With CUDA the stream waits,
 * and the host does not. Parameters that the trainer changes after that replace the master weights. */
CANZONA_API canzona_status canzona_await_parameters(canzona_runtime* runtime, int tensor);

/* Collective, between steps. The other way round: the master weights replace the parameters. Await them
 * afterwards. */
CANZONA_API canzona_status canzona_publish_masters(canzona_runtime* runtime);

/* Collective over the replicas and shards of the tensors, between steps. Multiplies each row of each tensor
 * by a factor, in the fp32 master weights and from them in the parameters, as QK-clip does. factors[i] is
 * host memory with rows[i] values, one for each row of the whole tensor. Await the parameters afterwards. */
CANZONA_API canzona_status canzona_scale_rows(canzona_runtime* runtime, int count, const int* tensors,
                                              const int64_t* rows, const float* const* factors);

typedef struct canzona_report {
  size_t size;
  int64_t steps;          /* calls of canzona_step, those before a checkpoint included */
  int skipped;            /* whether the last one met inf, NaN or an overflow, and changed nothing */
  double gradient_norm;   /* of the last one, before clipping */
  int idle;               /* whether no tensor had a gradient on any rank in the last one */
  int64_t zero_gradients; /* elements of the model, if the last one counted them */
} canzona_report;
/* The same on all ranks. With CUDA it waits for the step. */
CANZONA_API canzona_status canzona_get_report(canzona_runtime* runtime, canzona_report* report);
/* The oldest warning not yet taken, or NULL. Valid until the next call. */
CANZONA_API const char* canzona_take_warning(canzona_runtime* runtime);

/* Between steps. Moves the state to the host, and frees all device memory but the communicators'. Flat
 * buffers of the trainer's are left alone. Of the runtime's own, the parameters are kept and the gradients
 * start again as zeros. Until a reload, only settings, the stream, waits for parameters, the report and
 * warnings may be used. */
CANZONA_API canzona_status canzona_offload(canzona_runtime* runtime);
/* Undoes that, with the trainer's flat buffers at these addresses; NULL stands for the last one. Without an
 * offload it only follows buffers that have moved since their parameters were awaited. It reads and writes
 * neither. Ask for the memory and the state again afterwards. If the device has no room, it gives
 * CANZONA_BAD_INPUT and may be tried again. With registered buffers both calls are collective, and the
 * buffers may move only while offloaded. */
CANZONA_API canzona_status canzona_reload(canzona_runtime* runtime, void* parameters, void* gradients);

/* Collective, between steps, on a file system that all ranks share. A save replaces the folder's checkpoint
 * in one atomic move. A load restores state and trained parameters from any topology, or changes nothing.
 * A tensor that was added, unfrozen or given another rule since then starts afresh, with a warning.
 * Settings are not saved; `note` is UTF-8 text of the trainer's own, such as its schedule. Rank 0's is kept,
 * and every rank gets it back, valid until the next load. Both may be NULL. */
CANZONA_API canzona_status canzona_save(canzona_runtime* runtime, const char* folder, const char* note);
CANZONA_API canzona_status canzona_load(canzona_runtime* runtime, const char* folder, const char** note);

/* A rectangle of one array of state, for trainers with checkpoints of their own. It may be read or written
 * between steps. Its place does not depend on the topology. */
typedef struct canzona_state {
  size_t size;
  int tensor;
  const char* field; /* "step", "master", "exp_avg", "exp_avg_sq", or an optimizer's, such as "q/momentum" */
  canzona_dtype dtype;
  int64_t total_rows, total_cols;
  int64_t row, col, rows, cols;
  void* data;
  int64_t row_stride; /* elements */
} canzona_state;
/* Also brings the master weights up to date with the parameters. */
CANZONA_API canzona_status canzona_state_count(canzona_runtime* runtime, int* count);
CANZONA_API canzona_status canzona_get_state(const canzona_runtime* runtime, int index, canzona_state* state);

/* Times each of the plan's shapes on this rank's device, and writes a table for `canzona plan --cost-table`.
 */
CANZONA_API canzona_status canzona_calibrate(const canzona_plan* plan, const canzona_config* config,
                                             const char* path);
/* Writes such a table from the cost and memory model of `optimizer`, without timing anything. */
CANZONA_API canzona_status canzona_write_costs(const canzona_plan* plan, const canzona_optimizer* optimizer,
                                               const char* path);

/* ---- Muon in place ----
 *
 * For a trainer that reduces its own gradients. With config.in_place there are no flat buffers: every rank
 * keeps its shards, their gradients and their state wherever it likes, and all replicas update theirs alike.
 * The default wire is the iteration's own type. A step is the last three calls below, in order. Of the calls
 * above, those on buffers, marks, gathers and checkpoints are refused. The state is listed as last placed. */

/* Device memory, contiguous and row-major. State is fp32, and starts as zeros. */
typedef struct canzona_place {
  void* parameter;
  float* master;        /* of a bf16 parameter, or NULL */
  const void* gradient; /* or NULL if this rank has none. It is only read */
  canzona_dtype gradient_dtype;
  float* first_moment;       /* of the shard's shape: Muon's momentum, or AdamW's exp_avg */
  float* second_moment;      /* AdamW's exp_avg_sq, or NorMuon's mean squares for the whole tensor */
  float* step;               /* the count of updates, or NULL if the runtime is to keep it */
  float* radii;              /* hyperball's, for the whole tensor */
  float* part_second_moment; /* of the shard's shape, with element-wise parts: their exp_avg_sq. Their exp_avg
                                is in first_moment */
} canzona_place;

/* How many floats the two have. */
CANZONA_API canzona_status canzona_state_sizes(const canzona_runtime* runtime, int tensor,
                                               int64_t* second_moment, int64_t* radii);
/* One for each tensor of the plan, of `size` bytes each. Those that are not on this rank are ignored. */
CANZONA_API canzona_status canzona_place_tensors(canzona_runtime* runtime, const canzona_place* places,
                                                 size_t size);
/* Writes this rank's part of the gradients' sum of squares to the device. It is not finite if a gradient is
 * not, also where another rank counts it. Add it up over the ranks, and over any runtimes that step together.
 */
CANZONA_API canzona_status canzona_measure_in_place(canzona_runtime* runtime, double* squares);
/* Collective. Updates, unless that total, which is on the device, is inf or NaN. `scratch` has
 * borrowed_bytes, aligned to 64, and is free again in the order of the stream. */
CANZONA_API canzona_status canzona_step_in_place(canzona_runtime* runtime, const double* squares,
                                                 void* scratch);

#ifdef __cplusplus
}
#endif

#endif
