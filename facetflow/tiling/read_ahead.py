"""Hide the delay of a server, by making several requests ahead of their turn."""

import contextvars
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from facetflow.tiling.executors import Item, Result


def map_ahead(
    function: Callable[[Item], Result], items: Iterable[Item], ahead: int
) -> Iterator[Result]:
    """Like `map`, but other threads work on so many further items meanwhile."""
    queue = iter(items)
    if not ahead or len(first := list(itertools.islice(queue, 2))) < 2:
        yield from map(function, first if ahead else queue)
        return
    queue = itertools.chain(first, queue)
    pool, begun = ThreadPoolExecutor(ahead, "facetflow-request"), deque[Future[Result]]()
    try:
        while True:
            for item in itertools.islice(queue, ahead + 1 - len(begun)):
                begun.append(pool.submit(contextvars.copy_context().run, function, item))
            if not begun:
                return
            yield begun.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
