"""What Ray calls in the processes of a submitted job as they start."""

import os
import sys


def use_this_python() -> None:
    """Make `python` mean the interpreter that runs Ray, also if its environment is not active."""
    path = os.environ.get("PATH", os.defpath)
    os.environ["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), path])
