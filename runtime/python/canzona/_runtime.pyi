class PlanInfo:
    tensors: int
    buckets: int
    parameter_bytes: int
    gradient_bytes: int

class TensorInfo:
    name: str
    is_matrix: bool
    tied_to: int
    bucket: int
    dtype: int
    shape: list[int]
    numel: int
    slot_numel: int
    parameter_offset: int
    gradient_offset: int

class BucketInfo:
    group: int
    dtype: int
    numel: int
    parameter_offset: int

class State:
    tensor: int
    field: str
    total_rows: int
    total_cols: int
    row: int
    col: int
    rows: int
    cols: int
    row_stride: int
    data: int

class Report:
    steps: int
    gradient_norm: float
    skipped: bool
    idle: bool

class RankPlan:
    def __init__(self, text: str, rank: int, world_size: int, dtype: int, /) -> None: ...
    def info(self) -> PlanInfo: ...
    def tensor(self, index: int, /) -> TensorInfo: ...
    def bucket(self, index: int, /) -> BucketInfo: ...
    def group(self, group: int, /) -> list[int]: ...

class Runtime:
    def __init__(
        self,
        plan: RankPlan,
        settings: list[str],
        tensor_groups: list[int],
        parameters: int,
        gradients: int,
        wire: int,
        threads: int,
        timeout: float,
        collectives: object,
        cuda_device: int | None,
        stream: int,
        nccl_id: bytes,
        tp_wire: int,
        gathers_ahead: int,
        log_level: int,
        sgemm: int,
        optimizer: object,
    ) -> None: ...
    def set_stream(self, stream: int, /) -> None: ...
    def set(self, group: int, name: str, value: float, /) -> None: ...
    def gradient_ready(self, tensor: int, /) -> None: ...
    def gradient_absent(self, tensor: int, /) -> None: ...
    def resume_accumulation(self) -> None: ...
    def step(self, max_norm: float, loss_scale: float, reduced: bool, /) -> None: ...
    def await_parameters(self, tensor: int, /) -> None: ...
    def scale_rows(self, scales: list[tuple[int, list[float]]], /) -> None: ...
    def report(self) -> Report: ...
    def take_warning(self) -> str | None: ...
    def save(self, folder: str, note: str, /) -> None: ...
    def load(self, folder: str, /) -> str: ...
    def state(self) -> list[State]: ...
    def read(self, host: int, device: int, size: int, /) -> None: ...
    def write(self, device: int, host: int, size: int, /) -> None: ...

def nccl_id() -> bytes: ...
def cpu_has_bf16() -> bool: ...
