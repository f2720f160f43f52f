"""Frames and summaries in Parquet. A file is unreadable until it is closed, so it appears only then."""

import math
import os
from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from kpmu._c37 import Batch
from kpmu._errors import KpmuError, NotFrames, naming
from kpmu._output import writing
from kpmu._reader.arrow import UTC_TIME, from_arrow, plain_table, to_arrow
from kpmu._reader.rates import Rates
from kpmu._reader.summary import Summary

FORMAT_VERSION = 1
_VERSION_KEY = b"kpmu_format"
_GROUP_ROWS = 1 << 15  # the least that is read for a range
_MOST_WAITING = 256  # small batches, before they are joined


def _encoding(column: pa.ChunkedArray) -> str:
    """Noisy floats compress best split into bytes, and the few values of a 16-bit count by a dictionary."""
    if pa.types.is_timestamp(column.type):
        return "DELTA_BINARY_PACKED"
    if not pa.types.is_floating(column.type):
        return ""
    values = column.drop_null().to_numpy()
    counted = (values.view(np.uint64) & 0xFFFF).any() and len(np.unique(values)) < len(values) / 2
    return "" if counted else "BYTE_STREAM_SPLIT"


class ParquetWriter:
    def __init__(self, path: Path) -> None:
        self._path, self._target = path, path.resolve()
        if self._target.exists() and not self._target.is_file():
            raise KpmuError(f"{path} is not an ordinary file; give a file's name for Parquet")
        self._spare = self._target.with_name(f".{self._target.name}.{os.getpid()}")
        with writing(path):
            self._spare.touch()  # a folder that cannot be written to is better found out now
        self._writer: parquet.ParquetWriter | None = None
        self._waiting: list[Batch | Summary] = []
        self._tables: list[pa.Table] = []
        self._meanings: dict[str, object] = {}  # each column's metadata
        self._rows = 0
        self._failed = False

    def write(self, pieces: Sequence[Batch | Summary]) -> None:
        for piece in pieces:
            self._waiting.append(piece)
            self._rows += len(piece.time)
            if len(self._waiting) >= _MOST_WAITING:
                self._convert()
        if self._rows >= _GROUP_ROWS:
            self._save()

    def close(self) -> None:
        """With no rows, no file is made. After a failure, none is left."""
        try:
            if not self._failed:
                self._save()
            if self._writer and not self._failed:
                with writing(self._path):
                    self._writer.close()
                    with open(self._spare, "rb+") as file:
                        os.fsync(file.fileno())
                    os.replace(self._spare, self._target)
        finally:
            self._spare.unlink(missing_ok=True)

    def _convert(self) -> None:
        """Each PMU's rows are put together, which compresses better and is quicker to read."""
        pieces, self._waiting = sorted(self._waiting, key=lambda each: each.idcode), []
        for description, alike in groupby(pieces, lambda each: isinstance(each, Batch) and each.description):
            if description:
                self._tables.append(self._apart(to_arrow(Batch.concat([*alike]))))  # type: ignore[list-item]
            else:
                self._tables += [plain_table(each.columns()) for each in alike]

    def _apart(self, table: pa.Table) -> pa.Table:
        """A column has one description, so a channel of the same name in another unit gets its own."""
        fields = []
        for field in table.schema:
            while self._meanings.setdefault(field.name, field.metadata) != field.metadata:
                field = field.with_name(f"{field.name}_")
            fields.append(field)
        return pa.Table.from_arrays(table.columns, schema=pa.schema(fields))

    def _save(self) -> None:
        self._convert()
        if not self._rows:
            return
        tables, self._tables, self._rows = self._tables, [], 0
        self._failed = True
        with writing(self._path):
            table = self._with_earlier_columns(tables)
            if not self._writer or table.schema.names != self._writer.schema.names:
                self._start(table)
            assert self._writer
            self._writer.write_table(table, row_group_size=2 * _GROUP_ROWS)
        self._failed = False

    def _with_earlier_columns(self, tables: list[pa.Table]) -> pa.Table:
        earlier = [self._writer.schema.empty_table()] if self._writer else []
        return pa.concat_tables([*earlier, *tables], promote_options="default").combine_chunks()

    def _start(self, sample: pa.Table) -> None:
        """A file has one set of columns, so a new channel means copying what has been written."""
        before, older = self._writer, self._spare.with_name(f"{self._spare.name}.old")
        if before:
            before.close()
            os.replace(self._spare, older)
        encodings = {name: _encoding(sample[name]) for name in sample.column_names}
        try:
            self._writer = parquet.ParquetWriter(
                self._spare,
                sample.schema.with_metadata({_VERSION_KEY: str(FORMAT_VERSION)}),
                compression="zstd",
                write_page_checksum=True,
                use_dictionary=[name for name, encoding in encodings.items() if not encoding],
                column_encoding={name: encoding for name, encoding in encodings.items() if encoding},
            )
            if before:
                with parquet.ParquetFile(older) as file:
                    for group in range(file.num_row_groups):
                        self._writer.write_table(self._with_earlier_columns([file.read_row_group(group)]))
        finally:
            older.unlink(missing_ok=True)


def _group_spans_us(file: parquet.ParquetFile) -> list[tuple[float, float]]:
    """The earliest and the latest time in each row group, or infinities where the file does not tell."""
    metadata = file.metadata
    spans = [(-math.inf, math.inf)] * metadata.num_row_groups
    names = metadata.schema.names
    if "time" in names and "microseconds" in str(metadata.schema.column(names.index("time")).logical_type):
        for group in range(len(spans)):
            # On a damaged footer, `column` aborts the whole process, whereas reading a row raises an error.
            next(file.iter_batches(1, [group], ["time"], use_threads=False), None)
            statistics = metadata.row_group(group).column(names.index("time")).statistics
            if statistics and statistics.has_min_max:
                spans[group] = statistics.min_raw, statistics.max_raw
    return spans


def group_spans_us(path: Path) -> list[tuple[float, float]]:
    try:
        with parquet.ParquetFile(path, pre_buffer=False) as file:
            return _group_spans_us(file)
    except (pa.ArrowException, OSError, UnicodeError):  # reading it will say what is wrong
        return []


def deliveries(path: Path, start_us: float, end_us: float, rates: Rates) -> Iterator[list[Batch]]:
    """The rows of the row groups that reach into the range."""
    try:
        with (
            naming(path),
            parquet.ParquetFile(path, pre_buffer=False, page_checksum_verification=True) as file,
        ):
            _check(file, path)
            spans = enumerate(_group_spans_us(file))
            for group in [n for n, (first_us, last_us) in spans if last_us >= start_us and first_us < end_us]:
                for rows in file.iter_batches(2 * _GROUP_ROWS, [group], use_threads=False):
                    yield from_arrow(pa.Table.from_batches([rows]), rates)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        if getattr(error, "errno", None):
            raise
        raise KpmuError(f"{path} is a damaged or unfinished Parquet file ({error}); write it again") from None


def _check(file: parquet.ParquetFile, path: Path) -> None:
    schema = file.schema_arrow
    version = (schema.metadata or {}).get(_VERSION_KEY, b"1")
    if version != str(FORMAT_VERSION).encode():
        raise KpmuError(f"{path} was written by a later kpmu, in a format that this one lacks; upgrade kpmu")
    if not {"time", "freq_hz"} <= set(schema.names):
        raise NotFrames(f"{path} lacks the columns time and freq_hz; give a file from kpmu read --parquet")
    if not pa.types.is_timestamp(schema.field("time").type):
        raise KpmuError(f"{path}: its time column holds no timestamps; convert it to {UTC_TIME}")
