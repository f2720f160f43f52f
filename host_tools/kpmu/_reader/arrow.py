"""Batches as Arrow tables and back. CSV and Parquet files are both read through `from_arrow`."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from kpmu._c37.batch import OWN_COLUMNS, Batch, Floats, Table
from kpmu._c37.status import DATA_ERROR
from kpmu._c37.timeline import FIRST_DATE_US, SECOND_US
from kpmu._errors import Unreadable
from kpmu._reader.rates import Rates

UTC_TIME = pa.timestamp("us", "UTC")
DESCRIPTION = ("station", "nominal_hz", "rate_fps")
WHOLE_NUMBERS = {"idcode": np.uint16, "stat": np.uint16, "time_quality": np.uint8}
DIGITAL = re.compile(r"digital_\d+_*")
_PANDAS_INDEX = "__index_level_0__"
_ANGLE_BITS = 31  # enough to give back any 32-bit float of radians; the other bits are 0, and compress away


class _Channel(NamedTuple):
    kind: str  # the attribute of a `Batch` that holds it
    name: str
    unit: str = ""

    @classmethod
    def parse(cls, metadata: bytes) -> "_Channel":
        with suppress(ValueError):
            match json.loads(metadata):
                case ["magnitudes" | "angles_rad" as kind, str(name), "V" | "A" as unit]:
                    return cls(kind, name, unit)
                case ["analogs" | "digitals" as kind, str(name), ""]:
                    return cls(kind, name)
        raise Unreadable("the description of a channel is damaged; write the file again")


def plain_table(columns: Table) -> pa.Table:
    return pa.table(
        {name: pa.array(each, UTC_TIME if each.dtype.kind == "M" else None) for name, each in columns.items()}
    )


def to_arrow(batch: Batch) -> pa.Table:
    """The columns of the CSV, and the PMU's description. Each channel's field tells its name and unit."""
    columns = batch.columns()
    channels = [
        *(_Channel(kind, *each) for each in batch.units.items() for kind in ("magnitudes", "angles_rad")),
        *(_Channel(kind, name) for kind in ("analogs", "digitals") for name in getattr(batch, kind)),
    ]
    channel_of = dict(zip([name for name in columns if name not in OWN_COLUMNS], channels, strict=True))
    for name, channel in channel_of.items():
        if channel.kind == "angles_rad":
            sent_rad = batch.angles_rad[channel.name]
            columns[name] = np.where(_single(sent_rad) == sent_rad, _shortened(columns[name]), columns[name])
    table = plain_table(columns)
    fields = [
        field.with_name(_unreserved(field.name, channel_of[field.name])).with_metadata(
            {"kpmu": json.dumps(channel_of[field.name])}
        )
        if field.name in channel_of
        else field
        for field in table.schema
    ]
    description = {name: pa.repeat(getattr(batch, name), len(batch)) for name in DESCRIPTION}
    fields += [pa.field(name, column.type) for name, column in description.items()]
    return pa.Table.from_arrays([*table.columns, *description.values()], schema=pa.schema(fields))


def _unreserved(column: str, channel: _Channel) -> str:
    """Tables are joined by their columns' names, so a name must always stand for one type."""
    if channel.kind == "analogs" and DIGITAL.fullmatch(column):
        return f"{column}_analog"
    return column + "_" * (column in DESCRIPTION)


def _single(values: Floats) -> Floats:
    """The nearest 32-bit floats."""
    with np.errstate(over="ignore"):
        return values.astype(np.float32).astype(float)


def _shortened(degrees: Floats) -> Floats:
    fraction, exponent = np.frexp(degrees)
    return np.ldexp(np.rint(np.ldexp(fraction, _ANGLE_BITS)), exponent - _ANGLE_BITS)


def _radians(degrees: Floats) -> Floats:
    """Undoes what `to_arrow` does to angles."""
    singles = _single(radians := np.radians(degrees))
    return np.where(_shortened(np.degrees(singles)) == degrees, singles, radians)


def _unrounded(written: Floats, per_unit: float = 1.0) -> Floats:
    """`written / per_unit`. If all agree with 32-bit floats to nine digits, it is those floats, exactly."""
    singles = _single(values := written / per_unit)
    with np.errstate(all="ignore"):
        half_digit = 0.5001 * 10 ** (np.floor(np.log10(np.abs(written))) - 8)
        return values if (np.abs(singles * per_unit - written) > half_digit).any() else singles


def is_described(names: Iterable[str]) -> bool:
    return set(DESCRIPTION) <= set(names)


def _channels(schema: pa.Schema) -> dict[str, _Channel]:
    """By their fields' metadata, or else by their names."""
    channels = {}
    names = {name.lower(): name for name in schema.names}
    others = {*OWN_COLUMNS, *DESCRIPTION * is_described(schema.names), _PANDAS_INDEX}
    for field in schema:
        stem = re.fullmatch(r"(.+)_(mag|angle_deg)", field.name, re.IGNORECASE)
        if field.metadata and b"kpmu" in field.metadata:
            channels[field.name] = _Channel.parse(field.metadata[b"kpmu"])
        elif field.name in others or not (
            pa.types.is_floating(field.type) or pa.types.is_integer(field.type)
        ):
            continue
        elif stem and (stem[2].lower() == "mag" or f"{stem[1]}_mag".lower() in names):
            name = names[f"{stem[1]}_mag".lower()][: -len("_mag")]
            kind = "magnitudes" if stem[2].lower() == "mag" else "angles_rad"
            channels[field.name] = _Channel(kind, name, "A" if name.upper().startswith("I") else "V")
        else:
            channels[field.name] = _Channel(
                "digitals" if DIGITAL.fullmatch(field.name) else "analogs", field.name
            )
    return channels


def _floats(table: pa.Table, name: str) -> Floats:
    if name not in table.column_names:
        return np.full(len(table), np.nan)
    return table[name].cast(pa.float64(), safe=False).to_numpy()


def _whole(table: pa.Table, name: str, dtype: Any) -> NDArray[Any]:
    """0 where the column or the value is absent."""
    values = np.nan_to_num(_floats(table, name), posinf=-1, neginf=-1)
    if (wrong := (values < 0) | (values > np.iinfo(dtype).max) | (values % 1 != 0)).any():
        raise Unreadable(
            f"{name} has the value {values[wrong][0]:g}, not a whole number from 0 to {np.iinfo(dtype).max};"
            " mend that row"
        )
    return values.astype(dtype)


def _times(table: pa.Table, name: str) -> NDArray[np.datetime64]:
    return table[name].cast(UTC_TIME, safe=False).to_numpy()


def from_arrow(table: pa.Table, rates: Rates | None = None, rounded: bool = False) -> list[Batch]:
    """A batch for each PMU and each of its configurations.

    `rates` works out the rate for a table that does not tell it. `rounded` values have nine digits.
    """
    if "time" not in table.column_names:
        micros = np.rint(_floats(table, "t") * SECOND_US)
        table = table.drop_columns("t").append_column(
            "time", pa.array(micros.astype("datetime64[us]"), UTC_TIME)
        )
    for name in ("time", "idcode", "stat"):
        if name in table.column_names and table[name].null_count:
            raise Unreadable(f"a row has no {name}; mend or remove it")
    channels, batches = _channels(table.schema), []
    for device, rows in _devices(table):
        own = table if len(rows) == len(table) else table.take(rows)
        for start, end, description in _configurations(own, channels, rates or Rates(), device):
            some = own.slice(start, end - start)
            batches.append(
                _batch(some, channels, rounded, serial=rows[start:end], device=device, **description)
            )
    return sorted(batches, key=lambda each: each.serial[0])


def _devices(table: pa.Table) -> Iterator[tuple[str, NDArray[np.int64]]]:
    """The rows of each IDCODE, and of each sender where two send the same one at once."""
    idcodes = _whole(table, "idcode", np.uint16)
    for idcode in np.unique(idcodes):
        rows = np.flatnonzero(idcodes == idcode)
        if "sender" in table.column_names:
            senders = table["sender"].take(rows).to_pylist()
            origins = np.array([(each or "").partition(">")[0] for each in senders])
            # They take turns, or come in blocks, as in Parquet, that have the same times.
            turns, distinct = np.count_nonzero(origins[1:] != origins[:-1]), np.unique(origins)
            if turns > 2 * len(distinct) or (turns and _share_times(_times(table, "time")[rows], origins)):
                yield from ((str(each), rows[origins == each]) for each in distinct)
                continue
        yield "", rows


def _share_times(times: NDArray[np.datetime64], origins: NDArray[np.str_]) -> bool:
    """Whether the first sender and the others do, in most of the rows of whichever has fewer."""
    first, dated = origins == origins[0], times.view(np.int64) >= FIRST_DATE_US
    shared = np.intersect1d(times[first & dated], times[~first])
    return bool(len(shared) > min(first.sum(), (~first).sum()) / 2)


def _configurations(
    table: pa.Table, channels: dict[str, _Channel], rates: Rates, device: str
) -> Iterator[tuple[int, int, dict[str, Any]]]:
    """One device's stretches of rows that share a description."""
    idcode = int(_whole(table.slice(0, 1), "idcode", np.uint16)[0])
    if is_described(table.column_names):
        changed = np.zeros(len(table) - 1, bool)
        for name in DESCRIPTION:
            codes = table[name].combine_chunks().dictionary_encode("encode").indices.to_numpy()
            changed |= np.diff(codes) != 0
        for column, channel in channels.items():
            if channel.unit == "A" and channel._replace(unit="V") in channels.values():
                changed |= np.diff(table[column].is_valid().to_numpy())
        for start, end in pairwise([0, *(np.flatnonzero(changed) + 1).tolist(), len(table)]):
            row = table.slice(start, 1)
            if not 0 <= (rate_fps := _floats(row, "rate_fps").item()) <= SECOND_US:
                raise Unreadable(f"rate_fps has the value {rate_fps}; mend that row")
            station, nominal_hz = (
                str(row["station"][0].as_py() or ""),
                _whole(row, "nominal_hz", np.uint8).item(),
            )
            yield (
                start,
                end,
                {"idcode": idcode, "station": station, "nominal_hz": nominal_hz, "rate_fps": rate_fps},
            )
        return
    freq_hz = _floats(table, "freq_hz")
    nominal_hz = 60 if np.count_nonzero(freq_hz > 55) > np.count_nonzero(freq_hz < 55) else 50
    for start, end, rate_fps in rates.stretches((idcode, device), _times(table, "time").view(np.int64)):
        yield start, end, {"idcode": idcode, "station": "", "nominal_hz": nominal_hz, "rate_fps": rate_fps}


def _batch(table: pa.Table, channels: dict[str, _Channel], rounded: bool, **given: Any) -> Batch:
    def values(name: str) -> Floats:
        return _unrounded(_floats(table, name)) if rounded else _floats(table, name)

    given |= {kind: {} for kind in ("units", "magnitudes", "angles_rad", "analogs", "digitals")}
    for column, (kind, name, unit) in channels.items():
        if table[column].null_count == len(table):  # another PMU's, or another configuration's
            continue
        if kind == "digitals":
            given[kind][name] = _whole(table, column, np.uint16)
        elif kind == "angles_rad":
            degrees = _floats(table, column)
            given[kind][name] = _unrounded(degrees, 180 / np.pi) if rounded else _radians(degrees)
        else:
            given[kind][name] = values(column)
        if unit:
            given["units"][name] = unit
    # A phasor keeps its place among the others when a new unit moves it to a later column.
    order = [each.name for each in channels.values() if each.unit]
    given["units"] = {name: given["units"][name] for name in order if name in given["units"]}
    for kind in ("magnitudes", "angles_rad"):
        given[kind] = {name: given[kind].get(name, np.full(len(table), np.nan)) for name in given["units"]}
    given |= {name: values(name) for name in ("freq_hz", "rocof_hz_s")}
    given |= {name: _whole(table, name, WHOLE_NUMBERS[name]) for name in ("stat", "time_quality")}
    if "stat" not in table.column_names:  # an estimate, which is NaN where its input is dead
        given["stat"][np.isnan(given["freq_hz"])] = DATA_ERROR
    for name in {"time", "computer_time", "device_time"} & set(table.column_names):
        given[name] = _times(table, name)
    if "sender" in table.column_names:
        given["sender"] = table["sender"].cast(pa.string()).fill_null("").to_numpy()
    return Batch.of(**given)
