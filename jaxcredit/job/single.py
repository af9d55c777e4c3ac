"""One model on one file, with the same outputs as the main job."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from jaxcredit.errors import check_seed
from jaxcredit.job.outputs import check_folder, write_outputs
from jaxcredit.job.record import Record
from jaxcredit.job.saved import Fit, fit_writer
from jaxcredit.models.downturn.model import DownturnModel
from jaxcredit.models.frailty.model import FrailtyModel
from jaxcredit.tables.reader import Columns


def fit_file(
    model: FrailtyModel | DownturnModel,
    file: Path,
    record: Record,
    *,
    out: Path | None,
    seed: int,
    columns: Columns,
    drop: Sequence[str],
) -> Fit:
    check_seed(seed)
    saved = f"{record.command}.zip"
    if out is not None:
        check_folder(out, [saved], [file])
    with record.step("Fitting"):
        fit = model.fit(file, seed=seed, columns=columns, drop=drop)
    if out is not None:
        record.note_inputs([file])
        settings = asdict(model) | {"seed": seed, "columns": columns, "drop": drop}
        write_outputs(out, fit, {saved: fit_writer(fit)}, record, settings)
    return fit
