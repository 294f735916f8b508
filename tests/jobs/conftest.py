import pytest

from tests.cli.conftest import tpdate  # noqa: F401


@pytest.fixture
def write_job(tmp_path):
    """Writes a job file into a folder that is not the working one."""

    def write(text, encoding="utf-8"):
        file = tmp_path / "lab é" / "job.yaml"
        file.parent.mkdir(exist_ok=True)
        file.write_bytes(text.encode(encoding))
        return file

    return write
