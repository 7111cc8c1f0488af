import errno
import os

import pytest

from sim_env.files.storage import write_atomically


def test_a_write_that_fails_halfway_leaves_the_old_file_and_no_other(tmp_path, monkeypatch):
    write_atomically(tmp_path / "a", "old")

    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="cannot write"):
        write_atomically(tmp_path / "a", "new")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old"}


def test_a_reader_keeps_the_whole_old_file_while_it_is_replaced(tmp_path):
    write_atomically(tmp_path / "a", "old")
    with (tmp_path / "a").open() as reader:
        write_atomically(tmp_path / "a", "new")
        assert (reader.read(), (tmp_path / "a").read_text()) == ("old", "new")
