"""Coverage-guided fuzzing, with atheris: python -m benchmarks.fuzz PARSER [SECONDS].

The parsers are tables, periods, conditions, job and saved.
Anything but an InputError is a fault. The shortest input for each is kept, in a folder that is printed.
"""

import io
import itertools
import sys
import tempfile
import traceback
import warnings
import zipfile
from pathlib import Path

import atheris

SAVED = Path(__file__).parent.parent / "tests" / "job" / "saved"


def main(name: str, seconds: str = "300") -> None:
    with atheris.instrument_imports(include=["jaxcredit.tables", "jaxcredit.job"]):
        from tests.tables import parsers

        if name in ("job", "saved"):
            import jaxcredit.job.check  # noqa: F401
    warnings.simplefilter("error", RuntimeWarning)
    folder, archives = (
        Path(tempfile.mkdtemp(prefix="fuzz-")),
        [zipfile.ZipFile(path) for path in SAVED.glob("*.zip")],
    )
    seeds = {
        "tables": parsers.SEEDS,
        "periods": [b"2009Q1", b"Mar 2009", b"31/03/2009 12:00", b"200903"],
        "conditions": [" ".join(pieces).encode() for pieces in itertools.product(*parsers.CONDITION_PIECES)],
        "job": [parsers.JOB],
        "saved": [bytes([at]) + each.read("fit.json") for at, each in enumerate(archives)],
    }
    (folder / "corpus").mkdir()
    (folder / "book.csv").write_text("exposure,pd\n1,0.1\n")
    for at, seed in enumerate(seeds[name]):
        (folder / "corpus" / str(at)).write_bytes(seed)

    def attempt(data: bytes) -> None:
        (folder / "input").write_bytes(_zipped(archives, data) if name == "saved" and data else data)
        try:
            getattr(parsers, name)(folder / "input")
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            last = [frame for frame in frames if "jaxcredit" in Path(frame.filename).parts][-1]
            kept = folder / f"fault-{type(error).__name__}-{Path(last.filename).stem}-{last.lineno}"
            if not kept.exists() or len(data) < kept.stat().st_size:
                kept.write_bytes(data)

    print(f"Faults go to {folder}", flush=True)
    atheris.Setup([sys.argv[0], str(folder / "corpus"), f"-max_total_time={seconds}", "-timeout=20"], attempt)
    atheris.Fuzz()


def _zipped(archives: list[zipfile.ZipFile], data: bytes) -> bytes:
    """A checksum would stop every change, so the fuzzer's bytes go inside a sound archive."""
    sound = archives[data[0] % len(archives)]
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for member in sound.namelist():
            archive.writestr(member, data[1:] if member == "fit.json" else sound.read(member))
    return packed.getvalue()


if __name__ == "__main__":
    main(*sys.argv[1:])
