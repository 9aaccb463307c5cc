"""Real ranks over gloo on loopback. They are forked, so that PyTorch is imported once."""

import functools
import gc
import os
import pickle
import signal
import sys
import tempfile
import time
import traceback
import warnings
from datetime import timedelta
from pathlib import Path

import torch
import torch._dynamo  # the first optimizer in each rank would import it
import torch.distributed as dist


def _run_rank(body, rank, ranks, folder, timeout):
    status = 1
    try:
        signal.alarm(timeout)
        gc.freeze()  # or a walk of the heap would copy all of the parent's memory
        os.environ.update(GLOO_SOCKET_IFNAME="lo", MASTER_ADDR="127.0.0.1", MASTER_PORT="0")
        os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank))
        os.environ.update(WORLD_SIZE=str(ranks), LOCAL_WORLD_SIZE=str(ranks))
        torch.set_num_threads(1)
        store = f"file://{folder}/store"
        dist.init_process_group("gloo", store, timedelta(seconds=timeout), ranks, rank)
        (folder / f"result{rank}").write_bytes(pickle.dumps(body()))
        dist.barrier()
        status = 0
    except BaseException:
        (folder / f"failure{rank}").write_text(f"rank {rank}: {traceback.format_exc()}")
    finally:
        sys.stdout.flush()
        os._exit(status)


def fork(ranks, body, timeout=240):
    """Calls body() on each rank, and returns the results. The first failure ends the other ranks."""
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*use of fork.*", DeprecationWarning)
        folder, running, failed = Path(name), {}, []
        for rank in range(ranks):
            sys.stdout.flush()
            if (pid := os.fork()) == 0:
                _run_rank(body, rank, ranks, folder, timeout)
            running[pid] = rank
        while running:
            time.sleep(0.01)
            for pid in list(running):
                if failed:
                    os.kill(pid, signal.SIGKILL)
                if (ended := os.waitpid(pid, 0 if failed else os.WNOHANG))[0]:
                    rank, status = running.pop(pid), os.waitstatus_to_exitcode(ended[1])
                    if status and not failed:
                        failed.append(
                            f"rank {rank} " + ("hung" if status == -signal.SIGALRM else f"exited {status}")
                        )
        assert not failed, "\n".join(
            [*failed, *(file.read_text() for file in sorted(folder.glob("failure*")))]
        )
        return [pickle.loads((folder / f"result{rank}").read_bytes()) for rank in range(ranks)]


def on_ranks(ranks):
    """Runs a test on so many ranks."""

    def decorate(test):
        @functools.wraps(test)
        def forked(*arguments, **keywords):
            fork(ranks, lambda: test(*arguments, **keywords))

        return forked

    return decorate


@functools.cache
def by_itself():
    """A group of this rank alone, for a run to compare with. All ranks make the first call together."""
    return dist.new_subgroups(1)[0]
