"""Where reports go. A report only ever replaces an earlier report."""

import secrets
from collections.abc import Sequence
from pathlib import Path

from protocol.errors import InputError
from syncloc.outputs.report.page import SIGNATURE, render_report
from syncloc.outputs.report.picture import render_picture
from syncloc.outputs.storage.run_folder import REPORT_FILE, RESULT_FILE, open_run

COMPARISON_FILE = "comparison.html"
SIGNED_BYTES = 300  # a report has its signature within so many


def write_reports(folders: Sequence[Path], out: Path | None, picture: Path | None) -> list[Path]:
    """The page, unless only a picture is asked for. Returns the files written."""
    results = [open_run(folder) for folder in folders]
    own = folders[0] / REPORT_FILE if len(folders) == 1 else None
    if out and out.is_dir():
        out = out / (REPORT_FILE if own else COMPARISON_FILE)
    elif not out and not picture:
        out = own or Path(COMPARISON_FILE)
    if picture and picture.suffix.lower() != ".png":
        raise InputError(f"--picture {picture}: the name must end in .png")
    if out and picture and out.resolve() == picture.resolve():
        raise InputError(f"{out}: --out and --picture name the same file")
    paths = [path for path in (out, picture) if path]
    for path in paths:
        _check_replaceable(path, own)
    if out:
        _write(out, render_report(results).encode())
    if picture:
        _write(picture, render_picture(results))
    return paths


def _check_replaceable(path: Path, own: Path | None) -> None:
    try:
        real = path.resolve()
        in_run = real.name.lower() == REPORT_FILE and (real.parent / RESULT_FILE).exists()
        if in_run and not (own and own.resolve() == real):
            raise InputError(f"{path}: that is the place of another report, the run's own")
        if path.exists() and not (path.is_file() and _is_report(path)):
            raise InputError(f"{path}: already exists and is not a syncloc report")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def _is_report(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(SIGNED_BYTES)
    marks = (f'"generator" content="{SIGNATURE}"', f"Software\0{SIGNATURE}")
    return not start or any(mark.encode() in start for mark in marks)


def _write(path: Path, data: bytes) -> None:
    real = path.resolve()
    draft = real.with_name(f".{real.name:.40}.{secrets.token_hex(4)}")
    try:
        real.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(data)
            draft.replace(real)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror}") from None
