import json

import numpy as np
import pytest

from tpdate_dist import InputError
from tpdate_dist.interface.settings import Settings, without_credentials


def test_text_and_python_values_give_the_same_settings():
    text = Settings(eta="2", steps="1e3", growth="yes", total_mass=["E9=1"], label_key="a")
    python = Settings(
        eta=2, steps=np.int64(1000), growth=True, total_mass={"E9": 1}, label_key=["a"]
    )
    assert text == python


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eta": 0}, "--eta is 0. Give a number above 0"),
        ({"lam": -1}, "--lam is -1"),
        ({"eta": "nan"}, "--eta"),
        ({"steps": 2.5}, "whole number"),
        ({"align": "flip"}, "one of keep, rigid, mirror, none"),
        ({"flip": {"1": True}}, "Add --align mirror"),
        ({"total_mass": {"1": 2}}, "Add --growth"),
        ({"address": "auto", "engine": "local"}, "Drop one"),
        ({"holdout": [1]}, "Did you mean 'hold_out'"),
    ],
)
def test_bad_settings_name_the_flag_and_the_remedy(options, message):
    with pytest.raises(InputError, match=message):
        Settings.from_options(options)


def test_settings_survive_json():
    settings = Settings(hold_out=[1, "E9.5"], modalities={"protein": (2, 0)}, preset="paper")
    assert Settings(**json.loads(json.dumps(settings.to_json()))) == settings


@pytest.mark.parametrize(
    ("url", "kept"),
    [
        ("https://ada:p@ss@example.org/mlflow?token=x", "https://example.org/mlflow"),
        ("postgresql://ada:pw@db:5432/runs", "postgresql://db:5432/runs"),
        ("sqlite:////home/ada@lab/runs.db", "sqlite:////home/ada@lab/runs.db"),
    ],
)
def test_credentials_are_not_kept(url, kept):
    assert without_credentials(url) == kept
    assert Settings(tracking_uri=url).to_json()["tracking_uri"] == kept
