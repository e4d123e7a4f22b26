"""Chooses between implementations by the type of a record, when a kernel is compiled.

Passing their functions as arguments instead would keep numba from caching.
"""

import sys
from typing import Any

from numba.extending import overload

from mixedimg._jit import INNER


def operations(record: Any) -> Any:
    """The module that defines the record's class, and the functions that go with it."""
    return sys.modules[type(record).__module__]


@overload(operations, jit_options=INNER)  # type: ignore[untyped-decorator]
def _compiled_operations(record: Any) -> Any:
    module = sys.modules[record.instance_class.__module__]

    def constant(record: Any) -> Any:  # noqa: ARG001
        return module

    return constant
