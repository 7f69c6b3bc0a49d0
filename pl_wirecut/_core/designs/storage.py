"""Save and load designs as JSON files. A file is only ever read as data."""

import json
import os
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pl_wirecut._core.designs.gates import Circuit, DesignGate, checked, is_index
from pl_wirecut._core.errors import CutError

FORMAT = "pl-wirecut design"
VERSION = 1
MAX_FILE_BYTES = 16 * 2**20
MAX_CIRCUITS = 10_000

_RESTORE = "Restore the file, or write it again with Design.save."


def write(
    path: str | os.PathLike[str],
    weights: Sequence[float],
    circuits: Sequence[Circuit],
    num_wires: int,
) -> None:
    """Save a design as JSON, one circuit to a line. The file is replaced atomically."""
    rows = ",\n".join(
        "  " + json.dumps({"weight": weight, "gates": [_gate_entry(gate) for gate in circuit]})
        for weight, circuit in zip(weights, circuits, strict=True)
    )
    text = (
        f'{{\n "format": "{FORMAT}",\n "version": {VERSION},\n "num_wires": {num_wires},\n'
        f' "circuits": [\n{rows}\n ]\n}}\n'
    )
    _check_size(len(text), len(circuits))
    target = _as_path(path).resolve()
    draft = target.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        with draft.open("x", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise CutError(
            f"Cannot save the design to {path}: {error.strerror}. Name a file in a folder that "
            "exists and can be written to."
        ) from error
    finally:
        if os.path.exists(draft):
            draft.unlink()


def read(path: str | os.PathLike[str]) -> tuple[list[float], list[Circuit], int]:
    """Return the weights, circuits and number of wires in a design's file.

    Raises:
        CutError: If the file cannot be read, or is not a valid design file.
    """
    document = _parse(_as_path(path))
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise CutError(f'It lacks "format": "{FORMAT}". Name a file that Design.save wrote.')
    version = _field(document, "version", int, "the file")
    if version > VERSION:
        raise CutError(
            f"It has format version {version}, newer than the version {VERSION} that this "
            "release reads. Upgrade pl-wirecut."
        )
    if version < 1:
        raise CutError(f"It has format version {version}, which never existed. {_RESTORE}")
    rows = _field(document, "circuits", list, "the file")
    _check_size(0, len(rows))
    weights, circuits = [], []
    for index, row in enumerate(rows):
        place = f"circuit {index}"
        weights.append(_number(_field(row, "weight", int | float, place), place))
        circuits.append(tuple(_gate(entry, place) for entry in _field(row, "gates", list, place)))
    return weights, circuits, _field(document, "num_wires", int, "the file")


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise CutError(f"A path is needed, not {type(path).__name__}. Give the name of a file.")
    return Path(path).expanduser()


def _check_size(num_bytes: int, num_circuits: int) -> None:
    if num_bytes > MAX_FILE_BYTES or num_circuits > MAX_CIRCUITS:
        raise CutError(
            f"It is too large: a design file holds at most {MAX_FILE_BYTES // 2**20} MiB and "
            f"{MAX_CIRCUITS} circuits. Use a smaller design."
        )


def _parse(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise CutError(f"{error.strerror}. Check the path.") from error
    _check_size(len(content), 0)
    try:
        # Given bytes, json tells UTF-8, -16 and -32 apart, with a byte-order mark or without.
        return json.loads(content, parse_float=_whole_or_float)
    except UnicodeDecodeError as error:
        raise CutError("It is not UTF-8 or UTF-16 text. Save it as UTF-8.") from error
    except json.JSONDecodeError as error:
        raise CutError(f"It is not valid JSON ({error}). {_RESTORE}") from error
    except (RecursionError, ValueError) as error:
        raise CutError(f"Its JSON is nested too deeply or has a huge number. {_RESTORE}") from error


def _whole_or_float(text: str) -> int | float:
    """Parse a JSON number, as an ``int`` if it is whole: some tools write wire 1 as 1.0."""
    number = float(text)
    return int(number) if number.is_integer() else number


def _field(record: Any, key: str, kind: Any, place: str) -> Any:
    value = record.get(key) if isinstance(record, dict) else None
    if not isinstance(value, kind) or isinstance(value, bool):
        raise CutError(f'"{key}" is missing from {place}, or has the wrong type. {_RESTORE}')
    return value


def _number(value: Any, place: str) -> float:
    if type(value) not in (int, float) or not abs(value) < 1e100:
        raise CutError(f"In {place}, {value!r:.40} is not a finite number. {_RESTORE}")
    return float(value)


def _gate_entry(gate: DesignGate) -> list:
    return list(gate if gate.parameters else gate[:2])


def _gate(entry: Any, place: str) -> DesignGate:
    match entry:
        case [str(name), list(wires)] if all(map(is_index, wires)):
            return checked(DesignGate(name, tuple(wires)))
        case [str(name), list(wires), list(parameters)] if all(map(is_index, wires)):
            return checked(
                DesignGate(name, tuple(wires), tuple(_number(p, place) for p in parameters))
            )
    raise CutError(f'In {place}, {entry!r:.40} is not a gate such as ["CNOT", [0, 1]]. {_RESTORE}')
