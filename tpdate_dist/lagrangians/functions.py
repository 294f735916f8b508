"""A user's function inside a Lagrangian."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from tpdate_dist.interface.errors import InputError
from tpdate_dist.lagrangians.resolve import load
from tpdate_dist.numerics.arrays import Floats


@dataclass(frozen=True)
class UserFunction:
    """Checks what the function returns, and has a repr without a memory address."""

    function: Callable[[Floats], Floats]

    @classmethod
    def of(cls, given: Callable[[Floats], Floats] | str) -> Self:
        """From a function or from its name, "module:function"."""
        function = load(given) if isinstance(given, str) else given
        if not callable(function):
            raise InputError(f"{given!r} is not a function. Give one, or module:function.")
        return function if isinstance(function, cls) else cls(function)

    def __call__(self, values: Floats) -> Floats:
        result = np.asarray(self.function(values), float)
        if result.shape != values.shape[:1] or not np.isfinite(result).all():
            raise InputError(
                f"{self!r} must return one finite number for each row of its argument, also where "
                f"two cells coincide. For shape {values.shape} it returned shape {result.shape} "
                f"with {np.sum(~np.isfinite(result))} NaN or infinite values."
            )
        return result

    def __repr__(self) -> str:
        name = getattr(self.function, "__qualname__", None)
        module = getattr(self.function, "__module__", None)
        return repr(self.function) if name is None else repr(f"{module}:{name}")
