"""Jupyter kernels that serve one run after another, and stop quietly on Ctrl-C.

A kernel takes longer to start and to import the library than most chapters take to compute. It
does both while this process imports the library, so this file must not import it.

Python raises KeyboardInterrupt in the main thread only. Inside Jupyter's own code it would leave
half-made kernels and tracebacks. So other threads use the kernels, and the main one only waits.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from tempfile import gettempdir
from threading import Lock
from typing import Any

from jupyter_client.manager import KernelManager
from jupyter_client.provisioning import LocalProvisioner

from . import KERNEL_VARIABLES

_LONGEST_SOCKET_PATH = 100  # bytes
# For kernels that run side by side, one a core: threads of their own would only compete.
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
# Imports and figures create many objects, and frequent garbage collection costs 15% of a run.
# Freezing keeps the imported objects out of later collections.
_PRELOAD = (
    "import gc; gc.set_threshold(100_000); "
    "import affine_sls.companion, affine_sls.plots; gc.freeze()"
)


class UnixSocketProvisioner(LocalProvisioner):  # type: ignore[misc]
    """Connects a kernel by Unix sockets, if the system has them. `KERNEL_VARIABLES` selects it.

    Jupyter would choose free TCP ports, and release them before the kernel binds them. If a kernel
    that starts beside it takes one of them, the first kernel dies.
    """

    async def pre_launch(self, **options: Any) -> Any:
        path = os.path.join(gettempdir(), f"kernel-{self.kernel_id[:8]}")
        if os.name == "posix" and len(os.fsencode(path)) < _LONGEST_SOCKET_PATH:
            self.parent.transport, self.parent.ip = "ipc", path
        return await super().pre_launch(**options)


class Kernel(KernelManager):  # type: ignore[misc]
    """It keeps its latest client, which papermill leaves open if it did not start the kernel."""

    latest_client: Any = None

    def client(self, **options: Any) -> Any:
        self.latest_client = super().client(**options)
        return self.latest_client

    def kill(self) -> None:
        """End the process at once. It holds nothing that needs saving."""
        if process := getattr(self.provisioner, "process", None):
            process.kill()
            process.wait()  # Jupyter would look only every tenth of a second

    def stop(self) -> None:
        """Kill the kernel and free its sockets. No thread may be using it."""
        if self.has_kernel:
            self.kill()  # Jupyter would first interrupt it, and it might then print an error
            self.shutdown_kernel(now=True)


class Kernels:
    """The kernels of one command and the threads that use them. Leaving the context ends all."""

    def __init__(self) -> None:
        self._started: list[Kernel] = []
        self._idle: list[Kernel] = []
        self._pools: list[ThreadPoolExecutor] = []
        self._is_closed = False
        self._lock = Lock()

    def __enter__(self) -> Kernels:
        return self

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._is_closed = True
        for kernel in self._started:
            kernel.kill()  # a run in progress ends as after any kernel's death
        for pool in self._pools:
            pool.shutdown(cancel_futures=True)
        self.stop()

    def threads(self, count: int = 1) -> ThreadPoolExecutor:
        """Return new threads, from which to borrow kernels."""
        self._pools.append(ThreadPoolExecutor(count))
        return self._pools[-1]

    def start_one(self) -> None:
        """Start a kernel for a later run, and do not wait until it is ready."""
        self._idle.append(self.threads().submit(self._start).result())

    def stop(self) -> None:
        """Stop all kernels. None may be in use."""
        self._idle.clear()
        for kernel in self._started:
            kernel.stop()

    @contextmanager
    def borrowed(self) -> Iterator[Kernel]:
        """Lend a kernel. It is used again only if the block ends without an error."""
        with self._lock:
            if self._is_closed:
                raise CancelledError
            kernel = self._idle.pop() if self._idle else self._start()
        try:
            yield kernel
        except BaseException:
            kernel.stop()
            raise
        finally:
            if kernel.latest_client:
                kernel.latest_client.stop_channels()
        self._idle.append(kernel)

    def _start(self) -> Kernel:
        os.environ.update(KERNEL_VARIABLES | dict(os.environ))
        kernel = Kernel(client_class="jupyter_client.asynchronous.AsyncKernelClient")
        self._started.append(kernel)
        flags = ["--HistoryManager.hist_file=:memory:", f"--IPKernelApp.exec_lines={_PRELOAD}"]
        kernel.start_kernel(extra_arguments=flags, env=ONE_THREAD | dict(os.environ))
        return kernel
