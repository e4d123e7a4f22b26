"""Chooses between the engines by type, when a kernel is compiled.

Each engine's module offers ``refresh``, ``improve_start``, ``cross``, ``differentiate``, ``second_order`` and
``predict_effects``. Passing those functions as arguments instead would keep numba from caching.
"""

from typing import Any, TypeAlias

from numba.extending import overload

from mixedimg._jit import INNER
from mixedimg.lmm.kernel.one_factor import _engine as _one_factor
from mixedimg.lmm.kernel.tree import _engine as _tree

Engine: TypeAlias = _one_factor.OneFactor | _tree.Tree
_MODULES = {_one_factor.OneFactor: _one_factor, _tree.Tree: _tree}


def operations(engine: Engine) -> Any:
    """The module that implements ``engine``."""
    return _MODULES[type(engine)]


@overload(operations, jit_options=INNER)  # type: ignore[untyped-decorator]
def _compiled_operations(engine: Any) -> Any:
    module = _MODULES[engine.instance_class]

    def constant(engine: Any) -> Any:  # noqa: ARG001
        return module

    return constant
