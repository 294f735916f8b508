import json
from typing import NamedTuple

import pytest

from tpdate_dist.cli import main


class Result(NamedTuple):
    status: int
    out: str
    err: str

    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def tpdate(capsys, tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder. Paths stay whole; text is split."""
    monkeypatch.chdir(tmp_path)

    def run(*parts):
        words = [
            w for part in parts for w in (part.split() if isinstance(part, str) else [str(part)])
        ]
        return Result(main(words), *capsys.readouterr())

    return run
