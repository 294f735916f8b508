"""Every public name has a numpydoc docstring that fits its signature, and an example that runs."""

import contextlib
import doctest
import inspect
import re
import warnings
from functools import cached_property, partial
from types import SimpleNamespace

import numpy as np
import pytest

import tpdate_dist as tpd
from tpdate_dist.prediction.pair_flows import PairFlows

OWNERS = (tpd, tpd.pl, tpd.lagrangians, tpd.Model, tpd.Sweep, PairFlows)
PUBLIC = {
    f"{owner.__name__.rpartition('.')[2]}.{name}": member
    for owner in OWNERS
    for name in getattr(owner, "__all__", vars(owner))
    if not name.startswith("_") and (member := getattr(owner, name))
}
RECORDS = (tpd.Model, tpd.Sweep, tpd.lagrangians.Lagrangian, tpd.lagrangians.TravellingPair)
# These fit models, so their examples are only held against the signatures.
SLOW = re.compile(r"tpd\.(fit|sweep|compare)\(")


def section(member, title):
    found = re.search(
        rf"^{title}\n-+\n(.*?)(?=\n\n\w+\n---|\Z)", inspect.getdoc(member), re.M | re.S
    )
    return found[1] if found else ""


def has_signature(member):
    made_by_users = inspect.isclass(member) and not issubclass(member, (Exception, *RECORDS[:2]))
    return inspect.isfunction(member) or (made_by_users and member not in RECORDS)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_has_each_parameter_the_result_and_an_example(name):
    member = PUBLIC[name]
    assert ">>> " in section(member, "Examples")
    if isinstance(member, property | cached_property) or not has_signature(member):
        return
    signature = inspect.signature(member)
    entries = re.findall(r"^\w[\w, ]*?(?= :|$)", section(member, "Parameters"), re.M)
    described = [each for entry in entries for each in entry.split(", ")]
    assert sorted(described) == sorted(set(signature.parameters) - {"self"})
    assert bool(section(member, "Returns")) == (signature.return_annotation is not None)


@pytest.fixture(scope="module")
def example(quick_fit, embryo, tmp_path_factory):
    """The `adata` and the `model` that the examples assume."""
    adata = embryo[::2].copy()
    adata.obs["day"] = adata.obs["stage"].map({"E9.5": 2, "E10.5": 5, "E12.5": 10})
    adata.obs["cell_type"] = adata.obs["side"].map({"left": "radial glia", "right": "neuron"})
    adata.var_names = ["Sox2", *adata.var_names[1:]]
    options = {"time_key": "day", "label_key": "cell_type", "hold_out": 5, "n_pcs": 5}
    options |= {"growth": True, "flow": ["pair", "interaction"], "align": "keep"}
    folder = tmp_path_factory.mktemp("examples")
    with warnings.catch_warnings(action="ignore", category=tpd.TpdateWarning):
        return folder, {"adata": adata, "model": quick_fit(adata, out=folder / "run", **options)}


@pytest.fixture(scope="module")
def serial_model(quick_fit, example):
    """The `model` of the examples that need a depth series."""
    adata = example[1]["adata"].copy()
    adata.obsm["spatial"] -= adata.obsm["spatial"].min(axis=0)
    return quick_fit(adata, time_key="day", n_pcs=5, axis="depth", align="none")


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, example, monkeypatch, request):
    folder, names = example
    if name in ("Model.section", "Model.voxels", "Model.structures"):
        names = names | {"model": request.getfixturevalue("serial_model")}
    monkeypatch.chdir(folder)
    names = names | {"tpd": tpd, "np": np, "warnings": warnings, "contextlib": contextlib}
    for step in doctest.DocTestParser().get_examples(inspect.getdoc(PUBLIC[name])):
        if call := SLOW.search(step.source):
            bind = partial(stop_after_binding, getattr(tpd, call[1]))
            only = SimpleNamespace(TpdateError=tpd.TpdateError, **{call[1]: bind})
            with pytest.raises(Bound):
                exec(step.source, names | {"tpd": only})
            return
        with warnings.catch_warnings():
            exec(step.source, names)


class Bound(Exception):
    pass


def stop_after_binding(function, *args, **keywords):
    inspect.signature(function).bind(*args, **keywords)
    raise Bound


def test_predict_names_every_slot_that_it_writes(example):
    found = example[1]["model"].predict(7, genes=True, velocity=True)
    slots = {f'{s}["{key}"]' for s in ("obs", "obsm", "layers", "uns") for key in getattr(found, s)}
    unnamed = {slot for slot in slots if slot not in section(tpd.Model.predict, "Returns")}
    assert unnamed == {'obs["day"]', 'obs["cell_type"]'}
