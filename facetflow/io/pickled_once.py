"""Large tables that every task takes along, such as the index of a source's files."""

import functools
import pickle
import zlib
from collections.abc import Iterator, Sequence
from typing import Generic, TypeVar, cast, overload

Value = TypeVar("Value")
Item = TypeVar("Item")
SMALL_BYTES = 512  # Such values travel as they are, so that many of them displace no large one.


class PickledOnce(Generic[Value]):
    """A value that never changes. It is pickled once, and unpickled once in each process.

    A task then pays only for a copy of the compressed bytes, and not for each object in them.
    """

    def __init__(self, value: Value) -> None:
        self.__dict__["value"] = value

    @functools.cached_property
    def value(self) -> Value:
        return cast(Value, _unpickled(self._pickled))

    @functools.cached_property
    def _pickled(self) -> bytes:
        import cloudpickle

        return zlib.compress(cloudpickle.dumps(self.value))

    def __getstate__(self) -> dict[str, object]:
        is_small = len(self._pickled) < SMALL_BYTES
        return {"value": self.value} if is_small else {"_pickled": self._pickled}


@functools.lru_cache(maxsize=32)
def _unpickled(pickled: bytes) -> object:
    return pickle.loads(zlib.decompress(pickled))


class ListPickledOnce(PickledOnce[Sequence[Item]], Sequence[Item]):
    @overload
    def __getitem__(self, key: int) -> Item: ...

    @overload
    def __getitem__(self, key: slice) -> Sequence[Item]: ...

    def __getitem__(self, key: int | slice) -> Item | Sequence[Item]:
        return self.value[key]

    def __iter__(self) -> Iterator[Item]:
        return iter(self.value)

    def __len__(self) -> int:
        return len(self.value)
