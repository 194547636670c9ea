"""Who evaluates the chunks: this machine's cores and devices, or a Dask cluster."""

import functools
import itertools
import os
import queue
from collections.abc import Callable, Generator, Iterator
from concurrent import futures
from typing import Any

import jax
import numpy as np

from jaxmeta.numerics.checks import required
from jaxmeta.sweep import remote, threads
from jaxmeta.sweep.compilation import Evaluator, in_chunks

Task = tuple[int, list[np.ndarray]]


class Local:
    """A thread for each GPU or core, since XLA runs one chunk's small loops on one core."""

    def __init__(self) -> None:
        devices = jax.local_devices()
        self.devices = [chosen] if (chosen := jax.config.jax_default_device) else devices
        if isinstance(chosen, str):
            self.devices = jax.local_devices(backend=chosen)
        if self.devices[0].platform == "cpu":
            cores = (
                len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
            )
            count = max(cores or 1, len(self.devices))
            self.devices = list(itertools.islice(itertools.cycle(self.devices), count))

    def width(self) -> int:
        return len(self.devices)

    def map(self, evaluator: Evaluator, tasks: Iterator[Task]) -> Generator[Task]:
        """Each task's number and leaves, as they finish."""
        first = list(itertools.islice(tasks, self.width()))
        devices = self.devices[: len(first)]
        idle: queue.SimpleQueue[remote.Call] = queue.SimpleQueue()
        with threads.Threads(len(devices)) as pool:
            ready = {
                device: _on_device(evaluator, device, pool) for device in dict.fromkeys(devices)
            }
            for device in devices:
                idle.put(ready[device])

            def call(columns: list[np.ndarray]) -> Any:
                if pool.abandoned.is_set():
                    raise futures.CancelledError
                on_device = idle.get()
                try:
                    return jax.block_until_ready(on_device(columns))
                finally:
                    idle.put(on_device)

            def submit(task: Task) -> futures.Future[Task]:
                number, columns = task
                return pool.submit(lambda: (number, in_chunks(call, evaluator.size, columns)))

            everything = itertools.chain(first, tasks)
            yield from _as_they_finish(submit, threads.wait, everything, lambda: len(devices) + 1)


def _on_device(evaluator: Evaluator, device: Any, pool: threads.Threads) -> remote.Call:
    """The evaluator, compiled now so that the threads do not each compile it."""
    constants = evaluator.constants
    columns = evaluator.columns
    if device != jax.local_devices()[0]:
        constants = jax.device_put(constants, device)
        columns = [x.update(sharding=jax.sharding.SingleDeviceSharding(device)) for x in columns]
    lowered = evaluator.function.lower(constants, columns)
    return functools.partial(pool.result(lowered.compile), constants)


class Cluster:
    """Workers return their chunks to this process, so they need no shared disk."""

    def __init__(self, client: Any, function: Callable[..., Any]) -> None:
        if not all(hasattr(client, name) for name in ("submit", "nthreads")):
            raise TypeError(f"client must be a dask.distributed.Client, but got {client!r}.")
        self.client = client
        self.function = function

    def width(self) -> int:
        return max(sum(self.client.nthreads().values()), 1)

    def map(self, evaluator: Evaluator, tasks: Iterator[Task]) -> Generator[Task]:
        """Each task's number and leaves, as they finish. Dask repeats those of a lost worker."""
        distributed = required("distributed", "cluster")
        if (first := next(tasks, None)) is None:
            return
        # CUDA and ROCm both call themselves "gpu", but not here.
        platform = self.client.submit(jax.export.default_export_platform, pure=False).result()
        # Unlike scattered data, a task's result is made again if its worker is lost.
        parcel = self.client.submit(
            bytes, remote.pack(evaluator, self.function, platform), pure=False
        )

        def submit(task: Task) -> Any:
            return self.client.submit(remote.evaluate, parcel, parcel.key, *task, pure=False)

        yield from _as_they_finish(
            submit, distributed.wait, itertools.chain([first], tasks), lambda: 2 * self.width()
        )


def _as_they_finish(
    submit: Callable[[Task], Any], wait: Any, tasks: Iterator[Task], limit: Callable[[], int]
) -> Iterator[Task]:
    """Only `limit` tasks are out at once, which bounds the memory."""
    pending = set(map(submit, itertools.islice(tasks, limit())))
    while pending:
        done, pending = wait(pending, return_when="FIRST_COMPLETED")
        pending |= set(map(submit, itertools.islice(tasks, max(limit() - len(pending), 0))))
        # What did finish is handed over before any failure is raised.
        for future in sorted(done, key=lambda future: future.exception() is not None):
            yield future.result()
