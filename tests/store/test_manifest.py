import json

import pytest

from tpdate_dist.interface.errors import InputError
from tpdate_dist.store.manifest import COMPARISON, RUN, SWEEP

KINDS = (RUN, SWEEP, COMPARISON)


@pytest.fixture(params=KINDS, ids=lambda manifest: manifest.kind)
def manifest(request):
    return request.param


def test_an_update_keeps_the_id_and_the_other_entries(manifest, tmp_path):
    first = manifest.update(str(tmp_path), a=1, b=2)
    manifest.update(str(tmp_path), b=3)
    assert manifest.read(str(tmp_path)) == first | {"b": 3}


def test_a_folder_of_another_kind_is_refused(manifest, tmp_path):
    manifest.update(str(tmp_path))
    for other in set(KINDS) - {manifest}:
        with pytest.raises(InputError, match=f"not a {other.kind} folder.*{manifest.file}"):
            other.update(str(tmp_path))


@pytest.mark.parametrize("text", ["", "[]", "{}", '{"format": "other", "id": "a"}'])
def test_a_foreign_manifest_is_not_overwritten(manifest, tmp_path, text):
    (tmp_path / manifest.file).write_text(text)
    with pytest.raises(InputError, match="another program"):
        manifest.update(str(tmp_path))
    assert (tmp_path / manifest.file).read_text() == text


def test_a_newer_format_is_refused(manifest, tmp_path):
    manifest.update(str(tmp_path), version=manifest.version + 1)
    with pytest.raises(InputError, match="Upgrade"):
        manifest.check_destination(str(tmp_path))


def test_a_comparison_without_a_version_keeps_its_id(tmp_path):
    old = {"format": "tpdate-dist comparison", "id": "old"}
    (tmp_path / "compare.json").write_text(json.dumps(old))
    assert COMPARISON.update(str(tmp_path)) == old | {"version": 1, "begun_in": 1}


def test_only_links_among_the_folders_own_files_are_refused(manifest, tmp_path):
    root = tmp_path / "folder"
    manifest.update(str(root))
    (root / "best").mkdir()
    for users in ("data", "best/data"):
        (root / users).symlink_to(tmp_path)
    manifest.read(str(root))
    (root / "results").symlink_to(tmp_path)
    with pytest.raises(InputError, match="results is a link that leads out"):
        manifest.read(str(root))
