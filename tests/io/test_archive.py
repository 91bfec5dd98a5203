import io
import json
import os
import pickle
import tracemalloc
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from pystem.errors import InputError
from pystem.io.archive import read_archive, write_archive

CONTENT = {"name": "Köln", "values": np.linspace(0, 1, 12).reshape(3, 4), "flags": np.eye(2) > 0}
KINDS = {"test": 2}

leaves = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.text(),
    hnp.arrays(
        hnp.floating_dtypes() | hnp.integer_dtypes() | hnp.boolean_dtypes(),
        hnp.array_shapes(min_dims=0, min_side=0),
    ),
)
keys = st.text() | st.sampled_from(["$array", "$float", "$$array", "$"])
trees = st.recursive(
    leaves, lambda part: st.lists(part) | st.dictionaries(keys, part), max_leaves=8
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("archive") / "a.pystem"


def write_parts(path, content, **members):
    document = {"format": "pystem", "kind": "test", "version": 1, "content": content}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
        archive.writestr("pystem.json", json.dumps(document))


@given(st.dictionaries(keys, trees, max_size=3))
def test_content_comes_back(path, content):
    write_archive(path, "test", 1, content)
    archive = read_archive(path, KINDS)
    assert (archive.kind, archive.version) == ("test", 1)
    np.testing.assert_equal(archive.content, content)


def test_arrays_are_writable_and_open_in_numpy(path):
    write_archive(path, "test", 1, {"a": CONTENT["values"].T})
    assert read_archive(path, KINDS).content["a"].flags.writeable
    with np.load(path) as arrays:
        np.testing.assert_array_equal(arrays["0"], CONTENT["values"].T)


def test_no_changed_byte_or_cut_is_misread(path):
    write_archive(path, "test", 1, CONTENT)
    good, refused = path.read_bytes(), 0
    for at in range(len(good)):
        for bad in (good[:at], good[:at] + bytes([good[at] ^ 0x55]) + good[at + 1 :]):
            path.write_bytes(bad)
            try:
                np.testing.assert_equal(read_archive(path, KINDS).content, CONTENT)
            except InputError:
                refused += 1
    assert refused > len(good)


@pytest.mark.parametrize(
    ("data", "message"),
    [(b"", "empty"), (pickle.dumps(1), "pickle"), (b"site,time\n", "not a pystem file")],
)
def test_foreign_files(path, data, message):
    path.write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_archive(path, KINDS)


def test_other_zip_newer_version_other_kind_and_cut(path):
    with path.open("wb") as file:
        np.savez(file, a=np.ones(3))
    with pytest.raises(InputError, match="not a pystem file"):
        read_archive(path, KINDS)
    write_archive(path, "test", 3, CONTENT)
    with pytest.raises(InputError, match=r"version 3.*up to version 2\. Upgrade"):
        read_archive(path, KINDS)
    with pytest.raises(InputError, match=r"kind 'test'.*expected 'other'"):
        read_archive(path, {"other": 3})
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match="damaged"):
        read_archive(path, KINDS)


@pytest.mark.parametrize(
    ("descr", "shape"), [("<f8", (10**9,)), ("<f8", (-1, -1)), ("|O", (1,)), ("<U2", (1,))]
)
def test_a_lying_array_header_allocates_nothing(path, descr, shape):
    member = io.BytesIO()
    header = {"descr": descr, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(member, header)
    write_parts(path, {"a": {"$array": "a"}}, a=member.getvalue() + bytes(8))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="damaged: an array"):
            read_archive(path, KINDS)
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()


def test_an_array_is_read_only_once(path):
    member = io.BytesIO()
    np.save(member, np.ones(2))
    write_parts(path, {"a": [{"$array": "a"}]}, a=member.getvalue())
    np.testing.assert_equal(read_archive(path, KINDS).content, {"a": [np.ones(2)]})
    write_parts(path, {"a": [{"$array": "a"}] * 2}, a=member.getvalue())
    with pytest.raises(InputError, match="damaged"):
        read_archive(path, KINDS)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "a.pystem"
    write_archive(path, "test", 1, CONTENT)
    before = path.read_bytes()

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"/a\.pystem cannot be written: No space"):
        write_archive(path, "test", 1, {})
    with pytest.raises(TypeError, match="cannot hold"):
        write_archive(path, "test", 1, {"a": np.array([print])})
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_overwriting_keeps_links_and_permissions(tmp_path):
    path, link = tmp_path / "a", tmp_path / "link"
    path.touch(0o600)
    link.symlink_to(path)
    write_archive(link, "test", 1, {"a": 1})
    assert read_archive(path, KINDS).content == {"a": 1}
    assert path.stat().st_mode & 0o777 == 0o600


def test_a_write_protected_file_is_not_replaced(tmp_path, monkeypatch):
    (path := tmp_path / "kept").write_text("old")
    monkeypatch.setattr("os.access", lambda *_: False)  # The superuser may write to any file.
    with pytest.raises(PermissionError, match="kept"):
        write_archive(path, "test", 1, {})
    assert path.read_text() == "old"


def test_unusable_paths(tmp_path):
    for path, message in [(tmp_path, "folder"), (tmp_path / "no/a", "not exist"), (3, "file name")]:
        with pytest.raises(InputError, match=message):
            write_archive(path, "test", 1, {})
