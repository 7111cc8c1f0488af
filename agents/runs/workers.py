"""Where work runs: in this process, on the local cores, or on a Dask cluster. The results are the same."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self, TypeVar

import joblib
from joblib.externals.loky.process_executor import TerminatedWorkerError

from sim_env.errors import InputError, require_extra, require_whole
from sim_env.physics.numerics import SmallMatrices

Result = TypeVar("Result")
_RESTARTS = 3
_CONNECT_SECONDS = 15


class WorkerError(RuntimeError):
    """The workers keep dying, or the cluster is lost."""


def _run(function: Callable[[Any], Result], key: int, item: Any) -> tuple[int, Result]:
    with SmallMatrices(0):  # rounding depends on the number of BLAS threads, so there is always one
        return key, function(item)


class Workers:
    """A context that maps a function over items. Everything that the function needs travels with them.

    Args:
        count: Local processes, or None for one on each core.
        scheduler: Address of a Dask scheduler to use instead.
    """

    def __init__(self, count: int | None = 1, scheduler: str | None = None) -> None:
        self.count = joblib.cpu_count() if count is None else require_whole("workers", count, 1, 4096)
        self.scheduler = scheduler
        self._client: Any = None
        self._cleanup = contextlib.ExitStack()

    def __enter__(self) -> Self:
        if self.scheduler is not None:
            self._dask = require_extra("distributed", "cluster", "--scheduler")
            try:
                client = self._dask.Client(self.scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(f"cannot reach a Dask scheduler at {self.scheduler}: {error}") from error
            self._client = self._cleanup.enter_context(contextlib.closing(client))
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def map(self, function: Callable[[Any], Result], items: Iterable[Any]) -> Iterator[Result]:
        """Yield each result as it arrives. Items are taken a few at a time, and redone if a worker dies."""
        if self._client is not None:
            return self._on_cluster(function, iter(items))
        if self.count == 1:
            return (_run(function, 0, item)[1] for item in items)
        return self._on_cores(function, enumerate(items))

    def _on_cores(self, function: Callable[[Any], Result], items: Iterator[tuple[int, Any]]) -> Iterator[Result]:
        open_items: dict[int, Any] = {}

        def calls() -> Iterator[Any]:
            for key, item in itertools.chain(list(open_items.items()), items):
                open_items[key] = item
                yield joblib.delayed(_run)(function, key, item)

        deaths = 0
        while True:
            parallel = joblib.Parallel(self.count, return_as="generator_unordered", batch_size=1, max_nbytes=None)
            try:
                for key, result in parallel(calls()):
                    del open_items[key]
                    deaths = 0
                    yield result
                return
            except TerminatedWorkerError as error:
                deaths += 1
                if deaths == _RESTARTS:
                    raise WorkerError("the workers keep dying, perhaps for lack of memory; try --workers 1") from error

    def _on_cluster(self, function: Callable[[Any], Result], items: Iterator[Any]) -> Iterator[Result]:
        arriving = self._dask.as_completed(loop=self._client.loop)

        def submit(count: int) -> None:
            for item in itertools.islice(items, count):
                arriving.add(self._client.submit(_run, function, 0, item, pure=False))

        try:
            submit(max(16, 4 * sum(self._client.nthreads().values())))
            for future in arriving:
                result = future.result()[1]
                future.release()
                submit(1)
                yield result
        except InputError:
            raise
        except Exception as error:
            raise WorkerError(f"the cluster at {self.scheduler} failed: {type(error).__name__}: {error}") from error
