import shutil

import fsspec
import pytest

from results import ResultsError
from results.storage.folder import open_folder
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
