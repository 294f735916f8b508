"""What Ray calls in the processes of a submitted job as they start."""

import os
import sys
from contextlib import suppress

FOLDER = "TPDATE_JOB_FOLDER"


def set_up() -> None:
    """Put this Python first on PATH, and leave the job's folder, naming it in FOLDER.

    The environment that runs Ray need not be active. A second node on the same machine unpacks
    the folder afresh, and MKL ends a process whose working folder has been deleted.
    """
    path = os.environ.get("PATH", os.defpath)
    os.environ["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), path])
    with suppress(FileNotFoundError):
        os.environ[FOLDER] = os.getcwd()
    os.chdir(os.pardir)
