"""Plain messages for a full disk, and for a folder that cannot be written."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from tpdate_dist.interface.errors import Command, InputError, Option, TpdateError

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_UNWRITABLE = (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR)


@contextmanager
def explaining_write_errors(root: str) -> Iterator[None]:
    """Give a full disk or an unwritable `root` a plain message, also when a worker met it."""
    try:
        yield
    except Exception as error:
        for cause in _os_errors(error):
            if cause.errno in NO_ROOM:
                raise TpdateError(
                    f"The disk or quota is full while writing {root} ({cause.strerror}). Earlier "
                    f"results are intact. Free some space and run the same {Command()} to carry "
                    "on."
                ) from error
            path = str(cause.filename)
            if cause.errno in _UNWRITABLE and (path.startswith(root) or root.startswith(path)):
                raise InputError(
                    f"{root} cannot be written ({cause.strerror}). Give another {Option('out')}."
                ) from error
        raise


def _os_errors(error: BaseException | None) -> Iterator[OSError]:
    while isinstance(error, BaseException):
        if isinstance(error, OSError):
            yield error
        # Ray keeps a worker's exception in `cause`.
        error = getattr(error, "cause", None) or error.__cause__
