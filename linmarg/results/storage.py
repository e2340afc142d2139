"""Samples in HDF5 files. docs/files.md gives the layout."""

import hashlib
import io
import json
import math
import os
import stat
import uuid
from collections.abc import Generator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, cast

import numpy as np

from .._algebra.common import Array
from .._version import __version__
from .record import Facts, Modes, SampleRecord, flattened

FORMAT, FORMAT_VERSION = "linmarg.Samples", 1


def _plain(value: object) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(
        f"a {type(value).__name__} cannot be saved: use numbers, text, lists and dicts"
    )


def to_json(value: object) -> str:
    return json.dumps(value, default=_plain)


def encode(record: SampleRecord, modes: Modes) -> tuple[str, Array]:
    """JSON metadata, and one array: the columns, then the other values of each row."""
    per_row = {
        "log_likelihood": record.log_likelihood,
        "log_prior": record.log_prior,
        "mode_index": modes.index,
    }
    extras = {name: row for name, row in per_row.items() if row is not None}
    columns = flattened(record.columns)
    layout: dict[str, object] = {
        "names": [*columns],
        "extras": [*extras],
        "mode_weights": modes.weights,
    }
    if shapes := {k: v.shape[1:] for k, v in record.columns.items() if v.ndim > 1}:
        layout["shapes"] = shapes
    rows = [*columns.values(), *extras.values()]
    return to_json({**record.facts, **layout}), np.array(rows, "<f8")


def _regrouped(
    names: list[str], rows: Array, shapes: dict[str, list[int]]
) -> dict[str, Array]:
    """The columns, with those of many curves joined again."""
    columns, start = {}, 0
    while start < len(names):
        name = names[start].removesuffix("[0]")
        name, shape = (name, shapes[name]) if name in shapes else (names[start], [])
        stop = start + math.prod(shape)
        columns[name], start = rows[start:stop].T.reshape(rows.shape[1], *shape), stop
    return columns


def decode(text: str, values: Array) -> tuple[SampleRecord, Modes]:
    metadata = json.loads(text)
    names = metadata["names"]
    count = len(metadata["names"]) + len(metadata["extras"])
    rows = values.reshape(count, values.size // count)
    extras = dict(zip(metadata["extras"], rows[len(names) :], strict=True))
    record = SampleRecord(
        _regrouped(names, rows, metadata.get("shapes", {})),
        cast(Facts, {name: metadata[name] for name in Facts.__annotations__}),
        extras.get("log_likelihood"),
        extras.get("log_prior"),
    )
    weights = np.array(metadata["mode_weights"], float)
    return record, Modes(extras["mode_index"].astype(int), weights)


def checksum(text: str, values: Array) -> str:
    return hashlib.sha256(text.encode() + values.astype("<f8").tobytes()).hexdigest()


def _exists(path: Path) -> FileExistsError:
    return FileExistsError(f"{path} exists. Pass overwrite=True to replace it.")


@contextmanager
def atomically(path: Path, overwrite: bool) -> Generator[Path]:
    """A temporary name to write to, which then becomes ``path`` in one step."""
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"there is no folder {path.parent} to write {path.name} in"
        )
    if path.exists() and not overwrite:
        raise _exists(path)
    temporary = path.with_name(f".linmarg-{uuid.uuid4().hex}.partial")
    try:
        # A replacement is never more open to others than the file that it replaces.
        mode = stat.S_IMODE(path.stat().st_mode) if path.exists() else None
        temporary.touch(0o666 if mode is None else 0o600)
        yield temporary
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        if mode is not None:
            with suppress(OSError):  # Not every file system has modes.
                temporary.chmod(mode)
        if not overwrite:
            with suppress(OSError):  # Not every file system has hard links.
                os.link(temporary, path)
                return
            if path.exists():
                raise _exists(path)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def header(kind: str) -> dict[str, Any]:
    return {
        "format": kind,
        "format_version": FORMAT_VERSION,
        "linmarg_version": __version__,
    }


@contextmanager
def writing(path: Path, kind: str, overwrite: bool = False) -> Generator[Any]:
    import h5py

    # HDF5 cannot recover from a write that fails, and may crash, so Python writes.
    with atomically(path, overwrite) as temporary, io.BytesIO() as image:
        with h5py.File(image, "w") as file:
            file.attrs.update(header(kind))
            yield file
        temporary.write_bytes(image.getvalue())


def require_format(found: Any, kind: str, path: Path) -> None:
    if str(found.get("format")) != kind:
        raise ValueError(
            f"{path} is not a {kind} file: linmarg did not write it as one"
        )
    if found["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {found['format_version']}, from a newer "
            f"linmarg ({found.get('linmarg_version')}). This one reads up to "
            f"{FORMAT_VERSION}: upgrade it."
        )


@contextmanager
def reading(path: Path, kind: str) -> Generator[Any]:
    import h5py

    # Through a Python file, HDF5 takes no lock, and does not mind who else has it open.
    with path.open("rb") as raw:
        try:
            with h5py.File(raw, "r") as file:
                require_format(file.attrs, kind, path)
                yield file
        except (
            OSError,
            KeyError,
            RuntimeError,
            TypeError,
            UnicodeError,
            OverflowError,
        ) as error:
            raise ValueError(
                f"{path} is truncated or damaged, or is not an HDF5 file: {error}"
            ) from error


def verified(text: str, values: Array, expected: str) -> tuple[SampleRecord, Modes]:
    if checksum(text, values) != expected:
        raise OSError("its contents do not match their checksum")
    return decode(text, values)


def save(
    record: SampleRecord, modes: Modes, path: str | os.PathLike[str], overwrite: bool
) -> None:
    text, values = encode(record, modes)
    with writing(Path(path).expanduser().resolve(), FORMAT, overwrite) as file:
        file["metadata"], file["values"] = text, values
        file.attrs["sha256"] = checksum(text, values)


def load(path: str | os.PathLike[str]) -> tuple[SampleRecord, Modes]:
    with reading(Path(path).expanduser(), FORMAT) as file:
        text = file["metadata"].asstr()[()]
        return verified(text, file["values"][()], file.attrs["sha256"])
