"""The classes of pandas, for annotations. It is optional, so at run time they are protocols."""

from typing import TYPE_CHECKING, Protocol, runtime_checkable

__all__ = ["DataFrame", "Index", "Offset"]

if TYPE_CHECKING:
    from pandas import DataFrame, Index
    from pandas.tseries.offsets import BaseOffset as Offset
else:

    @runtime_checkable
    class DataFrame(Protocol):
        """A `pandas.DataFrame`."""

        def itertuples(self) -> object: ...

    @runtime_checkable
    class Index(Protocol):
        """A `pandas.Index`."""

        def get_indexer(self, target: object) -> object: ...

    @runtime_checkable
    class Offset(Protocol):
        """One of `pandas.offsets`."""

        def rollforward(self, date: object) -> object: ...
