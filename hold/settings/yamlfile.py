"""Reads YAML, and tolerates the encodings and odd white space that editors save it with.

Every scalar stays text, or None when empty, so YAML 1.1 never turns `no`, `010` or `1:30` into something
else: the field's type decides. Size, depth and alias expansion are bounded. An error names the line but does
not quote it, since it may hold a secret.
"""

import codecs
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from hold.base.errors import SetupError
from hold.base.quantities import KB
from hold.base.units import format_size

MAX_BYTES = 256 * KB
MAX_VALUES = 50_000
MAX_DEPTH = 20

Key = tuple[str | int, ...]

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_NULLS = ("", "~", "null", "Null", "NULL")
_CURLY_QUOTES = tuple("\u2018\u2019\u201a\u201c\u201d\u201e")


@dataclass(frozen=True)
class Document:
    value: Any
    lines: dict[Key, int]


def read_yaml(path: Path) -> Document:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise SetupError(f"{path}: cannot read the file: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise SetupError(f"{path}: the file is larger than {format_size(MAX_BYTES)}")
    return parse_yaml(_decode(data, str(path)), str(path))


def parse_yaml(text: str, source: str) -> Document:
    text = _plain_spaces(text, source)
    reader = _Reader(source)
    try:
        roots = [reader.read(node, ()) for node in yaml.compose_all(text, yaml.BaseLoader)]
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, source) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise SetupError(f"{source}, line {line}: found a control character; is this a text file?") from None
    except (ValueError, OverflowError):  # PyYAML does not check the range of a \U escape
        raise SetupError(f"{source}: not valid YAML: a backslash escape names no character") from None
    except RecursionError:
        raise SetupError(f"{source}: nested more than {MAX_DEPTH} levels deep") from None
    roots = [root for root in roots if root is not None]
    if len(roots) > 1:
        raise SetupError(f"{source}: holds several YAML documents; remove the `---` between them")
    return Document(roots[0] if roots else None, reader.lines)


def show_key(key: Key) -> str:
    """Write a key with dots between its parts.

    If `name=value` or `name:value` was typed as a key by mistake, the value is left out, because it may be a secret.
    """
    parts = (re.sub(r"(?s)([:=]).+", r"\1...", str(part))[:60] for part in key)
    return ".".join(part if part.isprintable() else repr(part) for part in parts)


def _decode(data: bytes, source: str) -> str:
    encoding = next((name for name in _WIDE_ENCODINGS if _starts_as(data, name)), "utf-8")
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise SetupError(f"{source}: the file is not valid {encoding}; save it as UTF-8") from None
    # The file is in some legacy code page, and there is no telling which. Its undecodable bytes become U+FFFD, which
    # is harmless in a comment. `_Reader` refuses it in a key or a value.
    return data.removeprefix(codecs.BOM_UTF8).decode("utf-8", errors="replace")


def _starts_as(data: bytes, encoding: str) -> bool:
    """Detects the encoding as the YAML spec does: by a byte-order mark, or by the zeros in a first ASCII character."""
    first = data[: len("a".encode(encoding))].decode(encoding, errors="replace")
    return first == "\ufeff" or "\0" < first < "\x7f"


def _plain_spaces(text: str, source: str) -> str:
    """Undo what editors and web pages do to white space, outside values."""
    lines = re.split(r"\r*\n|\r", text.rstrip("\x1a"))
    for index, line in enumerate(lines):
        line = re.sub("[\u00a0\u202f]", " ", line.lstrip("\ufeff")).rstrip(" \t")
        content = line.lstrip(" \t")
        indent = line[: len(line) - len(content)]
        if "\t" in indent and not content.startswith("#"):
            raise SetupError(f"{source}, line {index + 1}: indented with a tab; YAML needs spaces")
        lines[index] = indent.replace("\t", " ") + re.sub(r"(?<=[:,-])\t+|\t(?=#)", " ", content)
    return "\n".join(lines)


def _syntax_error(error: yaml.MarkedYAMLError, source: str) -> SetupError:
    mark = error.problem_mark or error.context_mark
    where = f"{source}, line {mark.line + 1}" if mark else source
    cause = error.problem or ""
    if error.context and error.context_mark:
        cause += f" ({error.context} from line {error.context_mark.line + 1})"
    cause = re.sub(r"(alias|anchor|handle) '[^']*'", r"\1", cause)
    return SetupError(f"{where}: not valid YAML: {cause}; check the indentation, or put the value in quotes")


@dataclass
class _Reader:
    source: str
    lines: dict[Key, int] = field(default_factory=dict)
    count: int = 0

    def read(self, node: yaml.Node, key: Key, depth: int = 0) -> Any:
        self.count += 1
        if self.count > MAX_VALUES:
            raise self._error(node, (), f"more than {MAX_VALUES} values once aliases are expanded")
        if depth > MAX_DEPTH:
            raise self._error(node, (), f"nested more than {MAX_DEPTH} levels deep")
        if node.tag not in (f"tag:yaml.org,2002:{kind}" for kind in ("str", "seq", "map")):
            raise self._error(
                node, key, "YAML tags are not supported; put a value that starts with ! in quotes"
            )
        self.lines.setdefault(key, node.start_mark.line + 1)
        if isinstance(node, yaml.ScalarNode):
            return self._scalar(node, key)
        if isinstance(node, yaml.SequenceNode):
            return [self.read(item, (*key, index), depth + 1) for index, item in enumerate(node.value)]
        return self._mapping(node, key, depth)

    def _scalar(self, node: yaml.ScalarNode, key: Key) -> str | None:
        text = self._text(node, key)
        return None if node.style is None and text in _NULLS else text

    def _text(self, node: yaml.ScalarNode, key: Key) -> str:
        text: str = node.value.strip()
        if re.search("[\ufffd\ud800-\udfff]", text):
            raise self._error(node, key, "the text is not valid UTF-8; save the file as UTF-8")
        if node.style is None and text.startswith(_CURLY_QUOTES):
            raise self._error(node, key, 'found curly quotes; use straight ones (")')
        return text

    def _mapping(self, node: yaml.Node, key: Key, depth: int) -> dict[str, Any]:
        own: dict[str, Any] = {}
        for name_node, value_node in node.value:
            if not isinstance(name_node, yaml.ScalarNode):
                raise self._error(name_node, key, "a key must be plain text")
            name = self._text(name_node, key)
            inner = (*key, name)
            if name in own:
                raise self._error(name_node, inner, f"set twice, first on line {self.lines[inner]}")
            self.lines[inner] = name_node.start_mark.line + 1
            own[name] = self.read(value_node, inner, depth + 1)
        bases = own.pop("<<", [])
        for base in bases if isinstance(bases, list) else [bases]:
            if not isinstance(base, dict):
                raise self._error(node, key, "`<<` merges only maps")
            own |= {name: value for name, value in base.items() if name not in own}
        return own

    def _error(self, node: yaml.Node, key: Key, cause: str) -> SetupError:
        subject = f"{show_key(key)}: " if key else ""
        return SetupError(f"{self.source}, line {node.start_mark.line + 1}: {subject}{cause}")
