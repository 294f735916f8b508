"""The reproduction command's own work, at a size at which its figures mean nothing."""

import shutil
from pathlib import Path

import pytest
from PIL import Image

from benchmarks.reproduce import merfish, synthetic
from benchmarks.reproduce.__main__ import main
from benchmarks.reproduce.page import fill, plus_minus
from tpdate_dist.interface.settings import Settings

PAGE = Path(__file__).parents[2] / "docs" / "results.md"


def test_the_synthetic_table_replaces_that_of_the_page(quick, tmp_path):
    page, picture = Path(shutil.copy(PAGE, tmp_path)), tmp_path / "images" / "paths.png"
    settings = Settings(**quick | {"steps": 2, "tolerance": 0.5})
    table = synthetic.table("rotation", tmp_path / "work", [0], settings, picture, count=12)
    fill(page, {"rotation": table})
    old, new = (file.read_text(encoding="utf-8") for file in (PAGE, page))
    before, _, rest = old.partition("<!-- rotation -->")
    assert new == f"{before}<!-- rotation -->\n{table}\n{rest[rest.index('<!-- end -->') :]}"
    # Points at a root mean square radius of 1 that miss a turn of 45° are 2 − √2 from the truth.
    assert "| copy-earlier | here | 0.5858 |" in table
    with Image.open(picture) as image:
        assert image.width > image.height > 300


def test_only_a_difference_beyond_the_noise_is_bold():
    scores = [
        {"seed": seed, "time": 1, "method": method} | dict.fromkeys(merfish.DISTANCES, value)
        for method, values in {"tpdate": [1, 2, 3], "a": [2, 3.1, 3.9], "b": [2, 1, 4]}.items()
        for seed, value in enumerate(values)
    ]
    *_, clear, unclear = merfish.differences(scores).splitlines()
    assert clear.startswith("| a | **-1.00 ± 0.25** |")
    assert unclear.startswith("| b | -0.3 ± 2.9 |")


def test_a_figure_keeps_the_digits_that_its_spread_allows():
    assert plus_minus(11.3426, 0.81057) == "11.34 ± 0.81"
    assert plus_minus(6.88123, 0) == "6.881"
    assert plus_minus(3.21e-9, 1.1e-9) == "3.2e-09 ± 1.1e-09"


def test_a_folder_without_the_sections_is_refused_at_once(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["--merfish", str(tmp_path), "--work", str(tmp_path / "work")])
    assert "merfish_4_paste.h5ad" in capsys.readouterr().err
