"""Mixed models from R formulas, on a table or at every voxel.

The names in ``__all__`` are the public interface. ``__init__.pyi`` lists them, and each is imported when first used.
"""

import lazy_loader as _lazy_loader

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
