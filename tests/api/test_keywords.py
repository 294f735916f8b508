import inspect
import pydoc
import re
from dataclasses import fields
from typing import Literal, get_args, get_origin

import pytest

import tpdate_dist as tpd
from tpdate_dist.api.keywords import FitOptions
from tpdate_dist.interface.settings import Settings
from tpdate_dist.tuning.options import SweepOptions


def literal_values(annotation):
    if get_origin(annotation) is Literal:
        return set(get_args(annotation))
    return {value for part in get_args(annotation) for value in literal_values(part)}


def test_every_setting_is_a_typed_keyword():
    declared, advice = dict(FitOptions.__annotations__), []
    for setting in fields(Settings):
        kind, annotation = setting.metadata["kind"], declared.pop(setting.name, None)
        choices = () if kind.many and not literal_values(annotation) else kind.names
        if annotation is None or literal_values(annotation) != set(choices):
            wanted = Literal[choices] if choices else setting.type
            advice.append(f"write `{setting.name}: {inspect.formatannotation(wanted)}`")
    advice += [f"remove `{name}`" for name in declared]
    assert not advice, f"In the class Options of tpdate_dist/api/keywords.py, {', '.join(advice)}"


@pytest.mark.parametrize(
    ("function", "options", "left_out"),
    [
        (tpd.fit, [Settings], ""),
        (tpd.sweep, [Settings, SweepOptions], "lagrangian"),
        (tpd.compare, [Settings], "method flow self_driven"),
    ],
)
def test_help_shows_each_keyword_with_its_default(function, options, left_out):
    parameters, text = inspect.signature(function).parameters, pydoc.render_doc(function)
    defaults = {f.name: f.default for of in options for f in fields(of)}
    assert set(defaults) - set(parameters) == set(left_out.split())
    for name in set(defaults) & set(parameters):
        assert parameters[name].kind is inspect.Parameter.KEYWORD_ONLY
        assert (parameters[name].default or None) == (defaults[name] or None), name
    assert "**options" not in text
    assert not re.search(r"--[a-z]", text)


@pytest.mark.parametrize(
    ("function", "name", "advice"),
    [
        (tpd.fit, "use_rep", "nearest in meaning is 'features'"),
        (tpd.fit, "cluster_key", "nearest in meaning is 'label_key'"),
        (tpd.fit, "holdout", "Did you mean 'hold_out'"),
        (tpd.fit, "neighbors", "Did you mean 'neighbours'"),
        (tpd.sweep, "repeat", "Did you mean 'repeats'"),
        (tpd.fit, "mask_key", "There are: address, align"),
    ],
)
def test_an_unknown_keyword_gets_a_guess_only_when_one_is_close(function, name, advice, tmp_path):
    with pytest.raises(tpd.InputError, match=f"no option '{name}'.*{advice}"):
        function("slices.h5ad", out=tmp_path, **{name: 1})
