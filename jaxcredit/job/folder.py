"""A folder whose files are replaced as a set, by one run at a time.

No system call renames several files at once. So the new ones are finished in a hidden folder's `new`, and the
old ones are linked into its `old`. Each name in the folder then becomes a symbolic link through its `live`,
and one rename turns that from old to new. Last, the links give way to the files. At every moment the names
show one whole set, and the next run finishes whatever a kill left. Where links do not work, the old files are
moved out and then the new ones in, with a marker that tells the next run which set to complete.
"""

import json
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path

from jaxcredit.errors import InputError, listing
from jaxcredit.tables.reading.audit import LOG

Writer = Callable[[Path], object]

MANIFEST = "manifest.json"
VARIANTS = "variants"  # the one subfolder, which has a folder of outputs for each variant

_WORK = ".jaxcredit-writing"
_LOCK = ".jaxcredit-lock"
_KEPT = "superseded"


def check_folder(folder: Path, names: Iterable[str], inputs: Collection[Path]) -> None:
    """Refuse, before any work is done, a folder that cannot take the outputs."""
    existing = next(part for part in (folder, *folder.absolute().parents) if os.path.lexists(part))
    if not existing.is_dir():
        raise InputError(f"The output folder {folder} cannot be made: {existing} is a file. Name a folder.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"The output folder {folder} cannot be written to. Name another.")
    for target in (folder / name for name in names):
        for part in target.relative_to(folder).parents[:-1]:
            if not _is_plain_folder(folder / part):
                raise InputError(
                    f"{folder / part} must be a folder, and no link. Name another output folder."
                )
        if target.is_dir() or is_among(target, inputs):
            what = "a folder" if target.is_dir() else "an input"
            raise InputError(f"The output {target} would replace {what}. Name another output folder.")


def is_among(target: Path, files: Iterable[Path]) -> bool:
    """Whether `target` is one of these files, under any name."""
    return target.exists() and any(file.exists() and target.samefile(file) for file in files)


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Keep other runs out. The system frees the lock of a run that is killed."""
    made = [part for part in (folder, *folder.parents) if not part.exists()]
    with ExitStack() as stack:
        for part in reversed(made):
            stack.callback(_remove_if_empty, part)
        with writing_to(folder):
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(_locked(folder))
            _settle(folder)
        yield


def replace_set(folder: Path, writers: Mapping[str, Writer], inputs: Collection[Path]) -> None:
    """Replace the outputs in a claimed folder, all at once.

    A file that would be lost, or would pass for part of the new set, is moved to `superseded`.

    Args:
        folder: The output folder.
        writers: For each output's name, a function that writes it to a given path.
        inputs: The run's inputs, which stay where they are even if an earlier run wrote them.
    """
    work = folder / _WORK
    earlier = _listed(folder)
    stale = [name for name in earlier if name not in writers and not is_among(folder / name, inputs)]
    present = [name for name in (*writers, *stale) if (folder / name).is_file()]
    with writing_to(folder):
        try:
            (work / "new").mkdir(parents=True)
            _write(work / "new", writers)
            _keep(folder, [name for name in present if name in stale or name not in earlier])
            (work / "old").mkdir()
            if _links_work(work):
                _switch_by_links(folder, present, [*writers, *stale])
            else:
                _move_aside(folder, present)
        finally:
            _settle(folder)


def write_files(folder: Path, writers: Mapping[str, Writer]) -> None:
    """Write files that stand alone. Each replaces an earlier one only once it is whole."""
    with writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=f"{_WORK}-", dir=folder) as aside:
            _write(Path(aside), writers)
            for name in writers:
                Path(aside, name).replace(folder / name)


@contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    """A context in which a failure of the file system becomes an InputError that names the folder."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror or error}. Free some space, or name another place."
        ) from None


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    path = folder / _LOCK
    busy = InputError(f"Another run is writing to {folder}. Wait for it, or name another output folder.")
    with path.open("ab") as file:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise busy from None
        except OSError:
            LOG.warning("%s cannot be locked, so start no other run in it.", folder)
        # The run before may have removed this file after it was opened here.
        if not (path.exists() and os.path.samestat(path.stat(), os.fstat(file.fileno()))):
            raise busy
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()


def _listed(folder: Path) -> list[str]:
    """The outputs of the run before."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        names = manifest["outputs"] if "jaxcredit" in manifest["versions"] else []
        return [name for name in names if _is_output_name(folder, Path(name))]
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return []


def _is_output_name(folder: Path, name: Path) -> bool:
    is_placed = len(name.parts) == 1 or (len(name.parts) == 3 and name.parts[0] == VARIANTS)
    if name.anchor or not is_placed or any(part.startswith(".") for part in name.parts):
        return False
    return all(_is_plain_folder(folder / part) for part in name.parents[:-1])


def _is_plain_folder(path: Path) -> bool:
    """Or nothing yet. Through a link, the outputs would land elsewhere."""
    return not os.path.lexists(path) or (path.is_dir() and not path.is_symlink())


def _subfolders(folder: Path) -> list[Path]:
    """The variants' folders, and then the one that holds them."""
    holder = folder / VARIANTS
    if not (holder.is_dir() and _is_plain_folder(holder)):
        return []
    return [*filter(_is_plain_folder, holder.iterdir()), holder]


def _entries(folder: Path) -> list[str]:
    """The names of the files and links in a folder and in its variants', with the manifest last."""
    paths = [path for each in (*_subfolders(folder), folder) for path in each.iterdir()]
    names = [path.relative_to(folder).as_posix() for path in paths if path.is_symlink() or path.is_file()]
    return sorted(names, key=lambda name: name == MANIFEST)


def _room_for(path: Path) -> Path:
    """The path, once its folder exists."""
    if not path.parent.is_dir():
        path.parent.mkdir(parents=True)
    return path


def _write(folder: Path, writers: Mapping[str, Writer]) -> None:
    for name, write in writers.items():
        write(_room_for(folder / name))
        with (folder / name).open("r+b") as written:
            os.fsync(written.fileno())
    _sync(folder)


def _sync(folder: Path) -> None:
    """Not every system can open a folder."""
    with suppress(OSError), ExitStack() as stack:
        for each in (*_subfolders(folder), folder):
            handle = os.open(each, os.O_RDONLY)
            stack.callback(os.close, handle)
            os.fsync(handle)


def _keep(folder: Path, names: list[str]) -> None:
    if not names:
        return
    aside = folder / _WORK / "kept"
    aside.mkdir()
    for name in names:
        _duplicate(folder / name, aside / name)
    (folder / _KEPT).mkdir(exist_ok=True)
    places = (folder / _KEPT / str(number) for number in count(1))
    place = next(path for path in places if not path.exists())
    aside.rename(place)
    LOG.warning("These files are not of this run, and are now in %s: %s.", place, listing(names))


def _duplicate(source: Path, target: Path) -> None:
    _room_for(target)
    try:
        target.hardlink_to(source.resolve())
    except OSError:
        shutil.copy2(source, target)


def _links_work(work: Path) -> bool:
    """Whether a link to a folder can be made, replaced and followed here. This leaves `live` at `old`."""
    # Even with the right to make links, Windows cannot replace one to a folder, or follow a target with "/".
    if sys.platform == "win32":
        return False
    try:
        _point(work / "live", "new", work)
        _point(work / "live", "old", work)
        _point(work / "trial", f"../{_WORK}/live", work)
        return (work / "trial").samefile(work / "old")
    except (OSError, NotImplementedError):
        return False


def _switch_by_links(folder: Path, present: list[str], names: list[str]) -> None:
    work = folder / _WORK
    for name in present:
        _duplicate(folder / name, work / "old" / name)
    _sync(work / "old")
    for name in names:
        _point(_room_for(folder / name), _through_live(name), work)
    _sync(folder)
    _point(work / "live", "new", work)
    _sync(work)


def _through_live(name: str) -> str:
    return "../" * name.count("/") + f"{_WORK}/live/{name}"


def _point(link: Path, target: str, work: Path) -> None:
    (work / "link").symlink_to(target)
    (work / "link").replace(link)


def _move_aside(folder: Path, present: list[str]) -> None:
    """With no links, a kill can leave part of a set, but no mixed one. The manifest marks a whole one."""
    work = folder / _WORK
    (work / "moving").touch()
    for name in sorted(present, key=lambda name: name != MANIFEST):
        (folder / name).replace(_room_for(work / "old" / name))
    (work / "moving").replace(work / "moved")


def _settle(folder: Path) -> None:
    """Leave plain files, of whichever set is live."""
    work = folder / _WORK
    if not work.is_dir():
        return
    # No link is followed: one that did not resolve would pass for a name that the live set lacks.
    live = work / "live"
    shown = "new" if live.is_symlink() and live.readlink().name == "new" else "old"
    for name in _entries(folder):
        link = folder / name
        if link.is_symlink() and link.readlink() == Path(_through_live(name)):
            try:
                (work / shown / name).replace(link)
            except FileNotFoundError:
                link.unlink()
    for mark, side in (("moving", "old"), ("moved", "new")):
        if (work / mark).exists():
            for name in _entries(work / side):
                (work / side / name).replace(_room_for(folder / name))
            (work / mark).unlink()
    for each in _subfolders(folder):
        _remove_if_empty(each)
    _sync(folder)
    shutil.rmtree(work)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
