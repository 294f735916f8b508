import inspect
import re
from dataclasses import fields

import pytest

import tpdate_dist as tpd
from tpdate_dist.cli.job import ARGUMENTS, Job, Simulation, read_job
from tpdate_dist.interface.settings import Settings

START = "inputs: a.h5ad\nout: run\n"


def test_values_mean_what_their_key_says(write_job):
    text = """
    inputs: [2024, no]
    out: 007
    time_key: on
    hold_out: [E9.5, 1E5, 12:30]
    label_key: no
    time_map: {no: 0, 010: 1e-1}
    align: mirror
    flip: {1.10: yes}
    modalities: {protein: {eta: 2e0}, features: [1, 0]}
    eta: 1e-2
    steps: 1e4
    growth: no
    lam:
    """
    assert read_job(write_job(text)) == Job(
        "fit",
        ("2024", "no"),
        "007",
        {
            "time_key": "on",
            "hold_out": ("E9.5", "1E5", "12:30"),
            "label_key": ("no",),
            "time_map": {"no": 0, "010": 0.1},
            "align": "mirror",
            "flip": {"1.10": True},
            "modalities": {"protein": (2, 0), "features": (1, 0)},
            "eta": 0.01,
            "steps": 10_000,
            "growth": False,
        },
    )


def test_a_lagrangians_arguments_are_typed_by_their_look(write_job):
    text = "lagrangian: {name: a:B, eta: 1e-2, modes: 8, soft: true, axis: no, tag: '1'}"
    found = read_job(write_job(START + text)).options["lagrangian"]
    assert found == {"name": "a:B", "eta": 0.01, "modes": 8, "soft": True, "axis": "no", "tag": "1"}
    assert type(found["modes"]) is int


def test_a_sweep_takes_lists_and_inputs_may_be_simulated(write_job):
    text = "command: sweep\ninputs: {simulate: tissue, cells: 9e4}\nout: s\neta: [1e-2, 1]\nlam: 0"
    options = {"eta": (0.01, 1), "lam": (0,)}
    assert read_job(write_job(text)) == Job("sweep", Simulation("tissue", 90_000), "s", options)


def test_every_setting_can_be_written_out(write_job):
    defaults = {field.name: field.default for field in fields(Settings)}
    lines = [f"{key}: {'' if value in (None, ()) else value}" for key, value in defaults.items()]
    assert Settings(**read_job(write_job(START + "\n".join(lines))).options) == Settings()


@pytest.mark.parametrize("command", ["sweep", "compare"])
def test_the_keys_are_the_keywords_of_the_function(command):
    keywords = set(inspect.signature(getattr(tpd, command).__wrapped__).parameters)
    assert set(ARGUMENTS[command]) == keywords - {"data", "out", "options"}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows_reads_the_same(write_job, encoding):
    text = START + "time_key: journée\n"
    assert read_job(write_job(text.replace("\n", "\r\n"), encoding)) == read_job(write_job(text))


def test_an_unmarked_code_page_is_not_guessed(write_job):
    with pytest.raises(tpd.InputError, match="UTF-8"):
        read_job(write_job(START + "time_key: journée", "cp1252"))


def test_relative_paths_start_from_the_files_folder(write_job):
    text = """
    inputs: [a.csv, /b.csv, s3://c/d.h5ad]
    coordinates: [xy/a.csv, ~/b.csv]
    out: run
    tracking_uri: sqlite:///lab.db
    """
    file = write_job(text)
    job, home = read_job(file), file.parent
    assert job.relative_paths() == ["a.csv", "xy/a.csv", "run", "lab.db"]
    assert job.within(home) == Job(
        "fit",
        (f"{home}/a.csv", "/b.csv", "s3://c/d.h5ad"),
        f"{home}/run",
        {
            "coordinates": (f"{home}/xy/a.csv", "~/b.csv"),
            "tracking_uri": f"sqlite:///{home}/lab.db",
        },
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (START + "\n# note\nstepps: 3", "line 5: there is no key 'stepps'. Did you mean 'steps'?"),
        (START + "Hold-Out: 3", "line 3: there is no key 'Hold-Out'. Did you mean 'hold_out'?"),
        (
            "inputs:\n  simulate: tissue\n  cell: 9",
            "line 3: there is no key 'cell'. Did you mean 'c",
        ),
        (START + "eta: 1\neta: 2", "line 4: 'eta' is already set on line 3"),
        (START + "time_map:\n  a: 1\n  a: 2", "line 5: 'a' is already set on line 4"),
        (START + "eta: 0,01", "line 3: eta is '0,01'. Give a number above 0"),
        (START + "eta: [1, 2]", "line 3: eta is ['1', '2']"),
        (START + "command: sweep\nlam: [1, -1]", "line 4: lam is ['1', '-1']"),
        (START + "command: sweep\ntrials: 9", "Add --search optuna"),
        (START + "command: compare\nmetrics: w2", "one or more of discrepancy"),
        (START + "trials: 9", "line 3: 'trials' is not for a fit"),
        (START + "command: fits", "line 3: command is 'fits'. Give one of fit, sweep, compare"),
        (START + "label_key: {a: b}", "line 3: label_key is a mapping"),
        (START + "time_key: “day”", "line 3: “day” has typographic quotes"),
        (START + "flip: {1: yes}", "Add --align mirror"),
        (START + "lagrangian: !!python/name:math.sqrt", "line 3: lagrangian has the YAML tag"),
        (START + "times: &a [*a]", "line 3: times is nested too deeply"),
        (START + "times:\n\t- 1", "line 4: this is not valid YAML"),
        (START + "[a]: 1", "line 3: a key must be plain text"),
        ("inputs: {cells: 9}", "line 1: inputs names no simulation"),
        ("out: run", "has no inputs"),
        ("inputs: a.h5ad", "names no folder"),
        ("", "is not a job file"),
    ],
)
def test_a_mistake_is_named_with_its_line(write_job, text, message):
    with pytest.raises(tpd.InputError, match=rf"job\.yaml.*{re.escape(message)}"):
        read_job(write_job(text))


def test_a_choice_may_be_in_capitals(write_job):
    job = read_job(write_job(START + "command: Compare\nalign: RIGID\nmethods: [OT-CFM]"))
    assert (job.command, job.options) == ("compare", {"align": "rigid", "methods": ("ot-cfm",)})


ALIASES = "a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 50}]\n" for n in range(5))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("times: " + "[" * 200_000 + "]" * 200_000, "line 3: this is nested too deeply"),
        ("times:\n" + "- " * 200_000, "line 4: this is nested too deeply"),
        ("flip: " + "{a: " * 200_000, "line 3: this is nested too deeply"),
        (ALIASES, "at most 50,000 values"),
        ("#" * 1_000_000, "at most 1,000,000"),
    ],
    ids=["lists", "blocks", "mappings", "aliases", "bytes"],
)
def test_a_job_past_the_limits_is_refused(write_job, text, expected):
    with pytest.raises(tpd.InputError, match=expected):
        read_job(write_job(START + text))
