import shutil
import subprocess
import sys
from pathlib import Path

import fsspec
import pytest

from results import ResultsError
from results.storage.folder import Folder, open_folder
from results.storage.output import LOCK, RECORD, Output

NAMES = ["table.txt", "parts/part-*.txt"]


@pytest.fixture(params=["local", "remote"])
def location(request, tmp_path):
    return str(tmp_path / "a [1]" / "out") if request.param == "local" else f"memory://{tmp_path.name}/out"


def write(location, files, **options):
    with Output(location, NAMES, **options) as output:
        for name, text in files.items():
            output.write(name, text)


def put(location, name):
    files, root = fsspec.url_to_fs(location)
    files.makedirs(f"{root}/{name}".rpartition("/")[0], exist_ok=True)
    files.pipe_file(f"{root}/{name}", b"the user's")


def test_a_folder_in_use_is_not_written_to_unasked(location):
    put(location, "notes.txt")
    with pytest.raises(ResultsError, match=r"not empty.*--overwrite"):
        write(location, {"table.txt": "new"})
    assert open_folder(location).names() == ["notes.txt"]


def test_overwriting_deletes_what_was_written_and_nothing_else(location):
    write(location, {"table.txt": "old", "parts/part-1.txt": "old", "extra.txt": "old"})
    put(location, "notes.txt")
    put(location, "parts/notes.txt")
    write(location, {"parts/part-2.txt": "new"}, overwrite=True)
    folder = open_folder(location)
    assert folder.names() == [RECORD, "notes.txt", "parts"]
    assert folder.names("parts") == ["notes.txt", "part-2.txt"]


@pytest.mark.parametrize("name", ["table.txt", "undeclared.txt"])
def test_a_users_file_of_the_same_name_is_never_replaced(location, name):
    put(location, name)
    with pytest.raises(ResultsError, match=f"{name} would be replaced"):
        write(location, {name: "new"}, overwrite=True)
    assert open_folder(location).read(name) == b"the user's"


def test_nothing_is_deleted_before_the_first_write(location):
    write(location, {"table.txt": "old"})
    write(location, {}, overwrite=True)
    assert open_folder(location).read("table.txt") == b"old"


def test_resuming_keeps_the_files_and_the_record_of_them(location):
    write(location, {"extra.txt": "old"})
    write(location, {"table.txt": "new"}, resume=True)
    assert open_folder(location).read("extra.txt") == b"old"
    write(location, {"table.txt": "newer"}, overwrite=True)
    assert not open_folder(location).exists("extra.txt")


def test_a_second_command_is_kept_out_until_the_first_ends(location):
    with Output(location, NAMES) as first:
        with pytest.raises(ResultsError, match="Another command"):
            write(location, {"table.txt": "second"}, overwrite=True)
        first.write("table.txt", "first")
    assert not open_folder(location).exists(LOCK)
    write(location, {"table.txt": "second"}, overwrite=True)


@pytest.mark.parametrize("begun", [False, True])
def test_a_command_whose_folder_was_taken_over_stops(location, begun):
    with Output(location, NAMES) as first:
        if begun:
            first.write("table.txt", "first")
        if "://" in location:
            open_folder(location).delete(LOCK)
        else:
            shutil.rmtree(location)
        write(location, {"table.txt": "second"}, overwrite=True)
        with pytest.raises(ResultsError, match="a folder of its own"):
            first.write("table.txt", "first")
    assert open_folder(location).read("table.txt") == b"second"


def test_a_file_is_whole_or_absent(location):
    with pytest.raises(KeyError), Output(location, NAMES) as output, output.writing("table.txt") as draft:
        draft.write_text("half")
        raise KeyError
    assert open_folder(location).names() == [RECORD]


def test_an_edited_record_cannot_reach_outside_the_folder(tmp_path):
    write(tmp_path / "out", {"table.txt": "old"})
    (tmp_path / "notes.txt").write_text("the user's")
    with (tmp_path / "out" / RECORD).open("a") as record:
        record.write(f"../notes.txt\n{tmp_path}/notes.txt\n")
    write(tmp_path / "out", {"table.txt": "new"}, overwrite=True)
    assert (tmp_path / "notes.txt").exists()


def test_a_place_that_cannot_be_a_folder_is_explained(tmp_path):
    (tmp_path / "file").touch()
    for place, message in (("file", "is a file"), ("file/below", "Cannot write to")):
        with pytest.raises(ResultsError, match=message):
            write(tmp_path / place, {})
    with pytest.raises(ResultsError, match="cannot be reached"):
        write("no-such-protocol://out", {})


def test_where_case_is_ignored_a_users_file_in_another_case_is_never_replaced(tmp_path, monkeypatch):
    put(str(tmp_path), "Table.TXT")
    monkeypatch.setattr(Folder, "exists", lambda folder, name: name.lower() in map(str.lower, folder.names()))
    with pytest.raises(ResultsError, match=r"Table\.TXT would be replaced"):
        write(tmp_path, {"table.txt": "new"}, overwrite=True)


@pytest.mark.parametrize(("change", "option"), [("unlink", "overwrite"), ("replace", "resume")])
def test_a_file_held_open_is_tried_again_and_then_named(tmp_path, monkeypatch, change, option):
    write(tmp_path, {"table.txt": "old"})
    refusals, as_usual = [], getattr(Path, change)

    def as_on_windows(*files, **options):
        if files[-1].name == "table.txt" and refusals:
            raise refusals.pop()
        return as_usual(*files, **options)

    monkeypatch.setattr(Path, change, as_on_windows)
    monkeypatch.setattr("results.storage.folder.WAITS", (0, 0))
    refusals += [PermissionError()] * 3
    with pytest.raises(ResultsError, match=r"table\.txt is open in another program"):
        write(tmp_path, {"table.txt": "new"}, **{option: True})
    assert (tmp_path / "table.txt").read_text() == "old"
    refusals += [PermissionError()] * 2
    write(tmp_path, {"table.txt": "new"}, **{option: True})
    assert (tmp_path / "table.txt").read_text() == "new"


def test_a_remote_lock_from_another_machine_is_respected(tmp_path):
    open_folder(location := f"memory://{tmp_path.name}/out").write(LOCK, "0" * 32)
    with pytest.raises(ResultsError, match=f"Another command.*delete {LOCK}"):
        write(location, {}, resume=True)


def test_a_temporary_folder_ends_with_python():
    script = "from results.storage.output import Output; print(Output(None, []).folder.root)"
    folder = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "gimmel-" in folder and not Path(folder.strip()).parent.exists()
