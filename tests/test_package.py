import pkgutil
from importlib.metadata import version

import tpdate_dist as tpd


def test_every_public_name_resolves_and_no_submodule_shadows_a_function():
    modules = {module.name for module in pkgutil.iter_modules(tpd.__path__)}
    for name in tpd.__all__:
        assert callable(getattr(tpd, name)) != (name in modules), name
    assert not hasattr(tpd, "no_such_name")


def test_the_version_is_the_distributions():
    assert tpd.__version__ == version("tpdate-dist")
