"""Dask: sends work to a client's workers, and connects to a scheduler."""

from __future__ import annotations

import itertools
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any, TypeVar

from mixedimg._errors import FileError, MixedimgError
from mixedimg._version import __version__
from mixedimg.execution._memory import release_pages

T = TypeVar("T")


def cluster_module(name: str) -> Any:
    """One of the packages of the extra 'cluster'."""
    try:
        return import_module(name)
    except ImportError as error:
        raise MixedimgError(f"A cluster needs {name}; install mixedimg with its extra 'cluster'.") from error


def _arrive(packed: bytes, version: str) -> bytes:
    if version != __version__:
        raise MixedimgError(f"A worker has mixedimg {__version__} but the client has {version}; install the same.")
    return packed


def _do(packed: bytes, tasks: list[Any]) -> list[Any]:
    work = cluster_module("cloudpickle").loads(packed)
    results = [work(task) for task in tasks]
    release_pages()
    return results


def distribute(client: Any, work: Callable[[Any], T], tasks: Iterable[Any], batch: int) -> Iterator[T]:
    """Yield ``work`` of each task, in order. What a dead worker had begun is done again by another."""
    distributed = cluster_module("distributed")
    remaining = iter(tasks)
    waiting: deque[Any] = deque()
    with warnings.catch_warnings():  # scattering, as the warning advises, would not survive the loss of a worker
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = client.submit(_arrive, cluster_module("cloudpickle").dumps(work), __version__, pure=False)
    try:
        for sent in itertools.count():
            if sent % 16 == 0:  # workers come and go
                window = 16 + 3 * sum(client.nthreads().values())
            if not (some := list(itertools.islice(remaining, batch))):
                break
            waiting.append(client.submit(_do, shared, _Opaque(some), pure=False, priority=-sent))
            while len(waiting) > window:
                yield from waiting.popleft().result()
        while waiting:
            yield from waiting.popleft().result()
    except distributed.KilledWorker as error:
        raise MixedimgError(
            "Several workers died on the same piece of work, probably for lack of memory or time. Give them more."
        ) from error
    finally:
        if client.status == "running":
            client.cancel([shared, *waiting])


class _Opaque:
    """A list that Dask passes on as it is, without looking in it for tasks and keys."""

    def __init__(self, items: list[Any]) -> None:
        self.items = items

    def __iter__(self) -> Iterator[Any]:
        return iter(self.items)


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """A client of a running scheduler."""
    try:
        client = cluster_module("distributed").Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        if isinstance(error, MixedimgError):
            raise
        raise FileError(f"Cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        yield client
