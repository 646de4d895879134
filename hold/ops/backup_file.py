"""The backup format: gzipped lines of JSON, the same for SQLite and PostgreSQL.

The first line is the header. Each table follows as a line with its name and columns, then a line for each
row, with bytes in base64. Nothing read from it can be trusted until gzip's checksum at the end has passed.
"""

import gzip
import zlib
from base64 import b64decode, b64encode
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any

import orjson

from hold import __version__
from hold.backends.db.base import Row
from hold.base.did import Did
from hold.base.errors import SetupError
from hold.base.quantities import MB, Instant
from hold.ops.tables import PAGE, Table
from hold.protocol.repo.keys import PrivateKey

_FORMAT = "hold-backup-1"
_END = {"end": True}
_LONGEST_LINE = 16 * MB
_PAGE_BYTES = 4 * MB
_JSON_TYPES = {"TEXT": str, "BLOB": str, "BIGINT": int}


class DamagedBackup(SetupError):
    def __init__(self, cause: object) -> None:
        super().__init__(f"the backup is damaged, and nothing was restored: {cause}")


@dataclass(frozen=True)
class Header:
    did: Did
    made_at: Instant
    migrations: Sequence[int]
    signing_key: PrivateKey
    operator_key: PrivateKey | None


class BackupWriter:
    def __init__(self, file: IO[bytes], header: Header) -> None:
        self._file = gzip.GzipFile("", "wb", 1, file, mtime=0)
        self._write(
            {
                "format": _FORMAT,
                "release": __version__,
                "did": header.did,
                "madeAt": header.made_at,
                "migrations": header.migrations,
                "signingKey": header.signing_key.dump().decode(),
                "operatorKey": header.operator_key and header.operator_key.dump().decode(),
            }
        )

    def begin_table(self, table: Table) -> None:
        self._write(_heading(table))

    def add_rows(self, rows: Sequence[Row]) -> None:
        self._write(*rows)

    def finish(self) -> None:
        self._write(_END)
        self._file.close()

    def _write(self, *values: Any) -> None:
        self._file.write(
            b"".join([orjson.dumps(value, _base64, orjson.OPT_APPEND_NEWLINE) for value in values])
        )


class BackupReader:
    """Ask for each table in the order of their creation, and then call `finish`."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = gzip.GzipFile("", "rb", fileobj=file)
        self._bytes_read = 0
        try:
            self._advance()
            if not isinstance(self._line, dict) or self._line.get("format") != _FORMAT:
                raise DamagedBackup("it has no header")
        except DamagedBackup:
            raise SetupError("this is not a file that `hold backup` made, or its start is damaged") from None
        self.header = _parse_header(self._line)
        self._advance()

    def pages(self, table: Table) -> Iterator[list[Row]]:
        if self._line != _heading(table):
            raise DamagedBackup(f"the table {table.name} is missing, or has other columns")
        self._advance()
        kinds = [table.types[column] for column in table.columns]
        while type(self._line) is list:
            rows: list[Row] = []
            enough = self._bytes_read + _PAGE_BYTES
            while type(self._line) is list and len(rows) < PAGE and self._bytes_read < enough:
                try:
                    rows.append([_parse_value(*field) for field in zip(self._line, kinds, strict=True)])
                except ValueError:
                    raise DamagedBackup(f"a row does not fit the table {table.name}") from None
                self._advance()
            yield rows

    def finish(self) -> None:
        if self._line != _END or self._read_line():
            raise DamagedBackup("it goes on after its last table")

    def _advance(self) -> None:
        try:
            self._line = orjson.loads(self._read_line())
        except orjson.JSONDecodeError:
            raise DamagedBackup("a line is not JSON, or is too long") from None

    def _read_line(self) -> bytes:
        try:
            line = self._file.readline(_LONGEST_LINE)
        except (gzip.BadGzipFile, zlib.error) as error:
            raise DamagedBackup(error) from None
        except EOFError:
            raise DamagedBackup("it is cut short") from None
        self._bytes_read += len(line)
        return line


def _heading(table: Table) -> dict[str, Any]:
    return {"table": table.name, "columns": list(table.columns)}


def _base64(data: bytes) -> str:
    return b64encode(data).decode()


def _parse_value(value: Any, kind: str) -> Any:
    if value is not None and type(value) is not _JSON_TYPES[kind]:
        raise ValueError
    return b64decode(value, validate=True) if kind == "BLOB" and isinstance(value, str) else value


def _parse_header(fields: dict[str, Any]) -> Header:
    match fields:
        case {
            "did": str(did),
            "madeAt": made_at,
            "migrations": [_, *_] as migrations,
            "signingKey": str(signing_key),
            "operatorKey": str() | None as operator_key,
        } if all(type(number) is int for number in (made_at, *migrations)) and 0 <= made_at < 2**47:
            try:
                operator = PrivateKey.load(operator_key.encode()) if operator_key else None
                return Header(
                    Did(did), Instant(made_at), migrations, PrivateKey.load(signing_key.encode()), operator
                )
            except ValueError as error:
                raise DamagedBackup(error) from None
    raise DamagedBackup("its header lacks a field")
