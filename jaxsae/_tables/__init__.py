"""Long tables in, arrays out, and back again. Names load lazily, as reading a file needs no JAX."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
