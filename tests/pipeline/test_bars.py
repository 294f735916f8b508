from tpdate_dist.pipeline.bars import progress_bars
from tpdate_dist.progress import Update


def show(quiet):
    with progress_bars(quiet) as progress:
        for stage in ("couple", "train"):
            for done in (*range(1001), 1000):
                progress(Update(stage, done, 1000, {"row_error": 0.25}))


def test_a_log_gets_whole_lines_and_few_of_them(capsys):
    show(quiet=False)
    out, err = capsys.readouterr()
    assert out == ""
    assert "\r" not in err
    assert len(err.splitlines()) <= 6
    finished = [line for line in err.splitlines() if "100%" in line]
    assert [line.split()[0] for line in finished] == ["couple", "train"]
    assert finished[0].endswith("left, row error 0.25")


def test_quiet_shows_nothing(capsys):
    show(quiet=True)
    assert capsys.readouterr() == ("", "")
