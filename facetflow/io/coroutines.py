"""Run Zarr's coroutines in the calling thread.

Zarr hands every step to one event loop and on to a thread pool. With as many tasks as cores, those
hand-overs leave cores idle a quarter of the time, and they decode chunks side by side, which takes
memory that no plan counts.
"""

import asyncio
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from typing import ParamSpec, TypeVar

from zarr.core.sync import sync

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")


def run_in_this_thread(work: Coroutine[None, None, Result]) -> Result:
    """Run one of Zarr's coroutines in this thread, unless that has an event loop already."""
    if _has_event_loop():
        return sync(work)
    loop = asyncio.new_event_loop()
    loop.set_default_executor(_InlineExecutor())
    try:
        return loop.run_until_complete(work)
    finally:
        if pending := asyncio.all_tasks(loop):  # After a failure, the other chunks' steps.
            loop.run_until_complete(asyncio.gather(*pending, return_exceptions=True))
        loop.close()


def _has_event_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


class _InlineExecutor(ThreadPoolExecutor):
    """Runs each call at once, in the thread that submits it."""

    def submit(
        self,
        function: Callable[Arguments, Result],
        /,
        *arguments: Arguments.args,
        **keywords: Arguments.kwargs,
    ) -> Future[Result]:
        future: Future[Result] = Future()
        try:
            future.set_result(function(*arguments, **keywords))
        except Exception as error:
            future.set_exception(error)
        return future
