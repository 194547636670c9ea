"""Who evaluates the chunks: this machine's cores and devices, or a Dask cluster."""

import contextlib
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
from jaxmeta.sweep import remote
from jaxmeta.sweep.compilation import Kernel, in_chunks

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

    def map(self, kernel: Kernel, tasks: Iterator[Task]) -> Generator[Task]:
        """Each task's number and leaves, as they finish."""
        double, idle = jax.config.jax_enable_x64, queue.SimpleQueue()
        first = list(itertools.islice(tasks, self.width()))
        ready = {}
        for device in self.devices[: len(first)]:
            if device not in ready:
                ready[device] = _on_device(kernel, device)
            idle.put(ready[device])

        def work(task: Task) -> Task:
            call = idle.get()
            try:
                with jax.enable_x64(double):
                    return task[0], in_chunks(call, kernel.size, task[1])
            finally:
                idle.put(call)

        if len(first) < 2:
            yield from map(work, itertools.chain(first, tasks))
            return
        threads = futures.ThreadPoolExecutor(len(first), "jaxmeta-sweep")
        with contextlib.ExitStack() as stack:
            stack.callback(threads.shutdown, cancel_futures=True)
            submit = functools.partial(threads.submit, work)
            yield from _as_they_finish(
                submit, futures.wait, itertools.chain(first, tasks), lambda: len(first) + 1
            )


def _on_device(kernel: Kernel, device: Any) -> Callable[[list[np.ndarray]], Any]:
    """The kernel, compiled now so that the threads do not each compile it."""
    function, constants, columns = kernel.function, kernel.constants, kernel.columns
    if device != jax.local_devices()[0]:
        constants, sharding = (
            jax.device_put(constants, device),
            jax.sharding.SingleDeviceSharding(device),
        )
        columns = [x.update(sharding=sharding) for x in columns]
    return functools.partial(function.lower(constants, columns).compile(), constants)


class Cluster:
    """Workers return their chunks to this process, so they need no shared disk."""

    def __init__(self, client: Any, function: Callable[..., Any]) -> None:
        if not all(hasattr(client, name) for name in ("submit", "nthreads")):
            raise TypeError(f"client must be a dask.distributed.Client, but got {client!r}.")
        self.client, self.function = client, function

    def width(self) -> int:
        return max(sum(self.client.nthreads().values()), 1)

    def map(self, kernel: Kernel, tasks: Iterator[Task]) -> Generator[Task]:
        """Each task's number and leaves, as they finish. Dask repeats those of a lost worker."""
        distributed = required("distributed", "cluster")
        if (first := next(tasks, None)) is None:
            return
        platform = self.client.submit(jax.default_backend, pure=False).result()
        # Unlike scattered data, a task's result is made again if its worker is lost.
        parcel = self.client.submit(bytes, remote.pack(kernel, self.function, platform), pure=False)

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
