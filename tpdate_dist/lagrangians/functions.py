"""A user's function inside a Lagrangian."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Number
from types import FunctionType
from typing import Self

import numpy as np

from tpdate_dist.arrays import Floats
from tpdate_dist.errors import InputError
from tpdate_dist.lagrangians.resolve import load


@dataclass(frozen=True)
class UserFunction:
    """Checks what the function returns.

    Fingerprints use the repr. So it has no memory address, and it changes with the function's code
    and the numbers that it refers to: two lambdas have the same name.
    """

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
        function = self.function
        if not isinstance(function, FunctionType):
            return repr(function)
        held = [cell.cell_contents for cell in function.__closure__ or ()]
        held += [function.__globals__.get(name) for name in function.__code__.co_names]
        held += [*(function.__defaults__ or ()), *function.__code__.co_consts]
        numbers = [value for value in held if isinstance(value, Number | np.ndarray)]
        body = (function.__code__.co_code, function.__code__.co_names, numbers)
        digest = hashlib.sha256(repr(body).encode()).hexdigest()[:8]
        return f"<{function.__module__}:{function.__qualname__} {digest}>"
