"""A set of outputs is replaced whole, or not at all."""

import errno
import json
import os
import signal
import subprocess
import sys
from itertools import count
from pathlib import Path

import pytest

from jaxcredit import InputError
from jaxcredit.job.folder import claimed, replace_set

NAMES = {"old": ["a", "only_old", "variants/x/a"], "new": ["a", "variants/x/a", "variants/new/a"]}

# Kills itself before its n-th call that touches the file system, for each n in turn.
KILLER = """
import os, sys
from itertools import count
from pathlib import Path
from tests.job.test_folder import publish

for last in count():
    publish(folder := Path(sys.argv[1], str(last)), "old")
    if not (child := os.fork()):
        calls = count()
        sys.addaudithook(lambda event, _: event.startswith(("os.", "open")) and event != "os.kill"
                         and next(calls) == last and os.kill(os.getpid(), 9))
        publish(folder, "new")
        os._exit(0)
    if os.waitpid(child, 0)[1] == 0:
        break
"""


def contents(run):
    manifest = {"outputs": [*NAMES[run], "manifest.json"], "versions": {"jaxcredit": run}}
    return dict.fromkeys(NAMES[run], run) | {"manifest.json": json.dumps(manifest)}


def publish(folder, run, inputs=()):
    writers = {name: lambda path, text=text: path.write_text(text) for name, text in contents(run).items()}
    with claimed(folder):
        replace_set(folder, writers, inputs)


def seen(folder):
    paths = (path for path in entries(folder) if path.is_file() and path.name[0] != ".")
    return {path.relative_to(folder).as_posix(): path.read_text() for path in paths}


def entries(folder):
    return [*folder.iterdir(), *(path for each in folder.glob("variants/*") for path in each.iterdir())]


def is_tidy(folder):
    return not any(path.is_symlink() or path.name[0] == "." for path in entries(folder))


def test_a_kill_at_any_step_leaves_one_whole_set(tmp_path):
    subprocess.run([sys.executable, "-c", KILLER, tmp_path], check=True, cwd=Path(__file__).parents[2])
    left = [seen(folder) for folder in tmp_path.iterdir()]
    counts = [left.count(contents(run)) for run in NAMES]
    assert sum(counts) == len(left) and min(counts) > 10
    for folder, before in zip(tmp_path.iterdir(), left, strict=True):
        with claimed(folder):
            assert seen(folder) == before
        assert is_tidy(folder)


@pytest.mark.parametrize("links", [True, False])
def test_a_full_disk_at_any_step_leaves_one_whole_set(tmp_path, monkeypatch, links):
    def refuse(*_, **__):
        raise OSError(errno.EPERM, "Not supported")

    for name in () if links else ("symlink", "link"):
        monkeypatch.setattr(os, name, refuse)
    for last in count():
        publish(folder := tmp_path / str(last), "old")
        calls = count()
        with monkeypatch.context() as patch:
            for name in ("mkdir", "fsync", "symlink", "link", "replace"):

                def failing(*arguments, real=getattr(os, name), calls=calls, last=last, **options):  # noqa: B008
                    if next(calls) == last:
                        raise OSError(errno.ENOSPC, "No space left on device")
                    return real(*arguments, **options)

                patch.setattr(os, name, failing)
            try:
                publish(folder, "new")
                allowed = [contents("new")]
            except InputError as error:
                assert "No space left" in str(error)
                allowed = [contents("old"), contents("new")]
        with claimed(folder):
            assert seen(folder) in allowed
        if next(calls) <= last:
            break
    assert last > 15


def test_windows_gets_no_links(tmp_path, monkeypatch):
    publish(tmp_path, "old")
    monkeypatch.setattr(os, "symlink", lambda *_, **__: pytest.fail("A link was made."))
    writers = {name: lambda path, text=text: path.write_text(text) for name, text in contents("new").items()}
    with claimed(tmp_path), monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        replace_set(tmp_path, writers, ())
    assert seen(tmp_path) == contents("new") and is_tidy(tmp_path)


@pytest.mark.parametrize("fault", ["no replacing", "no slashes", "only deep links dangle"])
def test_links_that_are_made_but_do_not_work_lose_nothing(tmp_path, monkeypatch, fault):
    replace, symlink = os.replace, os.symlink

    def replacing(source, target):
        if fault == "no replacing" and Path(target).is_symlink() and Path(target).is_dir():
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    def linking(target, *more, **options):
        symlink(target.replace("/", "|") if fault == "no slashes" else target, *more, **options)

    def stat(path, *, follow_symlinks=True, real=os.stat, **options):
        if follow_symlinks and os.path.islink(path) and "/live/" in str(Path(path).readlink()):  # noqa: PTH114
            raise FileNotFoundError(errno.ENOENT, "No such file")
        return real(path, follow_symlinks=follow_symlinks, **options)

    publish(tmp_path, "old")
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", replacing)
        patch.setattr(os, "symlink", linking)
        if fault == "only deep links dangle":
            patch.setattr(os, "stat", stat)
        publish(tmp_path, "new")
    assert seen(tmp_path) == contents("new") and is_tidy(tmp_path)


def test_nothing_of_the_users_is_lost(tmp_path):
    (tmp_path / "a").write_text("mine")
    (tmp_path / "notes").write_text("mine too")
    publish(tmp_path, "old")
    publish(tmp_path, "new")
    assert seen(tmp_path) == contents("new") | {"notes": "mine too"} and is_tidy(tmp_path)
    assert [seen(tmp_path / "superseded" / n) for n in "12"] == [{"a": "mine"}, {"only_old": "old"}]
    publish(tmp_path, "old", inputs=[tmp_path / "variants/new/a"])
    assert seen(tmp_path)["variants/new/a"] == "new"


def test_one_run_at_a_time_and_a_killed_one_frees_the_folder(tmp_path):
    hold = "import sys, pathlib\nfrom jaxcredit.job.folder import claimed\n"
    hold += "with claimed(pathlib.Path(sys.argv[1])): input('held\\n')"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold, tmp_path], **pipes) as other:
        assert other.stdout.readline() == b"held\n"
        with pytest.raises(InputError, match="Another run is writing"):
            publish(tmp_path, "new")
        other.send_signal(signal.SIGKILL)
    publish(tmp_path, "new")
    assert seen(tmp_path) == contents("new") and is_tidy(tmp_path)


def test_a_failed_run_leaves_no_folder(tmp_path):
    with pytest.raises(ZeroDivisionError), claimed(tmp_path / "a" / "b"):
        _ = 1 / 0
    assert not any(tmp_path.iterdir())
