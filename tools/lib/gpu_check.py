"""Verifies and times Canzona on GPUs. Writes report.md, to attach to a bug, and hardware.json, for --hardware."""

import argparse
import json
import os
import platform
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("CANZONA_BUILD", ROOT / "build"))
CANZONA, TINY = BUILD / "bin/canzona", ROOT / "examples/tiny-qwen3.json"


class Failed(Exception):
    pass


def run(*command: object, timeout: float = 1800) -> str:
    words = [str(word) for word in command]
    try:
        with subprocess.Popen(
            words, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        ) as process:
            try:
                out, err = process.communicate(timeout=timeout)
            except subprocess.TimeoutExpired:
                process.terminate()  # a launcher passes this on to its ranks
                out, err = process.communicate()
                err += f"\nstopped after {timeout} s"
    except OSError as error:
        raise Failed(f"{shlex.join(words)}: {error}") from error
    if process.returncode != 0:
        raise Failed(f"{shlex.join(words)} exited with {process.returncode}:\n{(out + err)[-6000:]}")
    return out


def table(header: list[str], rows: Iterable[Iterable[object]]) -> str:
    return "\n".join(
        "| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)
    )


def as_text(text: str) -> str:
    return "\n".join(f"    {line}" for line in text.splitlines())


class Check:
    def __init__(self, args: argparse.Namespace, flags: list[str], work: Path) -> None:
        self.args, self.work, self.flags = args, work, flags or ["--dp", str(args.gpus)]
        emulated = BUILD / "tests/cuda"
        self.runner = emulated / "canzona-run-emulated" if args.stand_ins else BUILD / "bin/canzona-run"
        self.prober = emulated / "canzona-probe-emulated" if args.stand_ins else BUILD / "lib/canzona-probe"
        self.hardware: list[object] = []

    def plan(self, model: object, *flags: object) -> Path:
        run(CANZONA, "plan", model, *flags, "-o", self.work / "plan.json")
        return self.work / "plan.json"

    def on_gpus(self, *command: object, ranks: int = 0) -> str:
        return run(*shlex.split(self.args.launcher), "-n", ranks or self.args.gpus, *command)

    def train(self, plan: Path, *flags: object, ranks: int = 0) -> str:
        return self.on_gpus(self.runner, plan, "--backend", "cuda", "--timeout", 120, *flags, ranks=ranks)

    def versions(self) -> str:
        lines = [run(CANZONA, "--version").strip(), platform.platform()]
        for command in (["git", "-C", str(ROOT), "describe", "--always", "--dirty"], ["nvidia-smi", "-L"]):
            try:
                lines.append(run(*command).strip())
            except Failed:
                lines.append(f"{command[0]}: not available")
        lines += [f"{k}={v}" for k, v in sorted(os.environ.items()) if k.startswith(("NCCL_", "CUDA_"))]
        return as_text("\n".join(lines))

    def verification(self) -> str:
        """The back end's own cases on a few GPUs, and then a small model on all of them."""
        from emulation import make_plan  # type: ignore[import-not-found]

        cases = json.loads((ROOT / "tests/cuda/cases.json").read_text())
        rows = []
        for name, case in cases.items() if not self.args.quick else ():
            if case["ranks"] <= self.args.gpus:
                plan = make_plan(self.work, case["model"], case["plan"])
                rows.append(
                    [name, case["ranks"], self.verdict(plan, *case["run"].split(), ranks=case["ranks"])]
                )
        gpus = self.args.gpus
        for flags in (f"--dp {gpus}", f"--fsdp {gpus} --share always", f"--fsdp {gpus} --share never"):
            plan = self.plan(TINY, "--layers", 1, *flags.split())
            rows.append([flags, gpus, self.verdict(plan, "--dtype", "fp32", "--no-phases")])
        return table(["Case", "GPUs", "Result"], rows)

    def verdict(self, plan: Path, *flags: object, ranks: int = 0) -> str:
        output = self.train(plan, "--verify", *flags, ranks=ranks)
        return output[output.index("verified:") :].strip().replace("\n", " ")

    def pytorch(self) -> str:
        """canzona.check on this machine's GPUs."""
        if self.args.several_nodes:
            return "Not run under a launcher. Install the wheel, and start `torchrun -m canzona.check` on the nodes."
        meeting = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
        torchrun = [
            sys.executable,
            "-m",
            "torch.distributed.run",
            f"--nproc-per-node={self.args.gpus}",
            *meeting,
        ]
        options = [
            "--device",
            "cpu" if self.args.stand_ins else "cuda",
            "--report",
            self.args.output / "pytorch.json",
        ]
        return as_text(run(*torchrun, "-m", "canzona.check", *options))

    def bandwidth(self) -> str:
        plan = self.plan(self.args.model, *self.flags)
        found = json.loads(self.on_gpus(self.prober, plan, 32 if self.args.stand_ins else 8192))
        profile = write(self.args.output / "hardware.json", json.dumps(found["hardware"], indent=1) + "\n")
        self.hardware = ["--hardware", profile]
        rows = [
            [
                *(row[key] for key in ("bucket", "kind", "owners")),
                *(f"{row['bytes'] / row[key] / 1e9:.3g}" for key in ("seconds", "equal_seconds")),
                f"{row['equal_seconds'] / row['seconds']:.2f}",
            ]
            for row in found["collectives"]
        ]
        header = ["Bucket", "Collective", "Owners", "By owner, GB/s", "NCCL's equal one, GB/s", "Ratio"]
        return "\n\n".join([as_text(found["versions"]), as_text(profile.read_text()), table(header, rows)])

    def step_time(self) -> str:
        """With both forms of the buckets' collectives, whichever the flags or the price would choose."""
        flags = [word for word in self.flags if not word.startswith("--collectives=")]
        if "--collectives" in flags:
            del flags[(at := flags.index("--collectives")) : at + 2]
        rows = []
        for form in ("owners", "even"):
            plan = self.plan(self.args.model, *flags, *self.hardware, "--collectives", form)
            ranks = json.loads(self.train(plan, "--steps", 5, "--no-phases", "--json"))["ranks"]
            counted = json.loads(run(BUILD / "bin/canzona-run", plan, "--backend", "dry", "--json"))["ranks"][
                0
            ]
            estimate, traffic = counted["step_seconds"], counted["bucket_seconds"]
            seconds = [max(rank["step_seconds"] for rank in ranks), estimate + traffic, estimate]
            rows.append([form, *(f"{1e3 * value:.2f}" for value in seconds)])
        header = ["Measured with DP traffic, ms", "Estimated with it, ms", "Estimated optimizer alone, ms"]
        times = table(["--collectives", *header], rows)
        phases = "As planned, by phase, with a wait for the GPU after each, so that nothing overlaps:"
        title = as_text(shlex.join([self.args.model, *self.flags]))
        plan = self.plan(self.args.model, *self.flags, *self.hardware)
        return "\n\n".join([title, times, phases, as_text(self.train(plan, "--steps", 3))])


def write(path: Path, text: str) -> Path:
    (partial := path.with_name(f".{path.name}")).write_text(text)
    return partial.replace(path)


def parse() -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser("tools/gpu-check", description=__doc__, allow_abbrev=False)
    parser.add_argument(
        "--launcher", help='for several nodes, such as "srun --mpi=pmix"; it is given -n RANKS'
    )
    parser.add_argument("--gpus", type=int, help="in all (default: this machine's)")
    parser.add_argument(
        "--output", type=Path, default=Path("gpu-check"), help="a folder that all nodes share"
    )
    parser.add_argument("--quick", action="store_true", help="verify only on all GPUs together")
    parser.add_argument(
        "--stand-ins", action="store_true", help="rehearse on the CPU, after tools/test has built"
    )
    parser.add_argument("model", nargs="?", default="qwen3-1.7b", help="what to time (default: %(default)s)")
    parser.add_argument("flags", nargs=argparse.REMAINDER, help="for canzona plan (default: --dp GPUS)")
    args = parser.parse_args()
    if args.gpus is None and (args.launcher or args.stand_ins):
        parser.error("--launcher and --stand-ins need --gpus")
    if args.gpus is None:
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        args.gpus = len(visible.split(",") if visible else run("nvidia-smi", "-L").splitlines())
    args.several_nodes = args.launcher is not None
    args.launcher, args.output = args.launcher or os.environ["MPIRUN"], args.output.resolve()
    return args, args.flags


def main() -> int:
    args, flags = parse()
    sys.path.insert(0, str(ROOT / "tests/cuda"))
    args.output.mkdir(parents=True, exist_ok=True)
    report, status = "# Canzona GPU check\n", 0
    if args.stand_ins:
        report += "\nThis ran on CPU stand-ins. Its times and rates say nothing about any GPU.\n"
    with tempfile.TemporaryDirectory(dir=args.output) as work:
        check = Check(args, flags, Path(work))
        parts: dict[str, Callable[[], str]] = {
            "Versions": check.versions,
            "Verification": check.verification,
            "PyTorch": check.pytorch,
            "Hardware and collectives": check.bandwidth,
            "Step time": check.step_time,
        }
        for title, part in parts.items():
            print(f"== {title}", file=sys.stderr, flush=True)
            try:
                text = part()
            except (Failed, ValueError) as failure:
                text, status = f"FAILED\n\n{as_text(str(failure))}", 1
                print(text, file=sys.stderr)
            path = write(args.output / "report.md", report := f"{report}\n## {title}\n\n{text}\n")
    print(f"{'FAILED; see' if status else 'wrote'} {path}")
    return status


if __name__ == "__main__":
    sys.exit(main())
