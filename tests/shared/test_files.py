import os
import stat
import threading

import pytest

from shared._files import atomic_file, write_atomically


def test_a_failure_half_way_leaves_the_old_file_and_no_other(tmp_path):
    path = tmp_path / "rules.json"
    write_atomically(path, "old")

    def fail():
        with atomic_file(path) as file:
            file.write(b"half")
            raise OSError(28, "No space left on device")

    with pytest.raises(OSError, match=r"No space left on device: '.*rules\.json'"):
        fail()
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_missing_folder_is_reported_by_the_name_that_was_given(tmp_path):
    with pytest.raises(FileNotFoundError) as error:
        write_atomically(tmp_path / "missing" / "a.json", "")
    assert error.value.filename == str(tmp_path / "missing" / "a.json")


def test_a_link_is_followed_and_the_mode_is_kept(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    write_atomically(real, "old", mode=0o640)
    link.symlink_to(real)
    write_atomically(link, "Süd")
    assert link.is_symlink()
    assert real.read_text(encoding="utf-8") == "Süd"
    assert stat.S_IMODE(real.stat().st_mode) == 0o640


def test_a_secret_is_never_readable_by_others(tmp_path):
    with atomic_file(tmp_path / "token", mode=0o600) as file:
        assert stat.S_IMODE(os.fstat(file.fileno()).st_mode) == 0o600


def test_a_pipe_is_written_and_not_replaced(tmp_path):
    pipe, read = tmp_path / "pipe", []
    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: read.append(pipe.read_bytes()))
    reader.start()
    write_atomically(pipe, b"through")
    reader.join()
    assert read == [b"through"]
    assert pipe.is_fifo()
