"""Logging: one line per event on stderr, as JSON or for a terminal, for our code and our libraries alike.

Credentials are removed as the last step before rendering, so the rule covers messages, values and tracebacks.
No value can start a line of its own or send a control character to a terminal.
"""

import logging
import re
import sys
from collections.abc import Mapping
from typing import Any

import structlog
from structlog.typing import EventDict, Processor, WrappedLogger

REDACTED = "[redacted]"

_MAX_DEPTH = 8
_SECRET_WORD = (
    r"(?:token|jwt|secret|password|signature|credential|authorization|cookie"
    r"|(?:secret|access|api|private)[_-]?key)"
)
_SECRET_NAME = re.compile(rf"{_SECRET_WORD}$", re.IGNORECASE)
# Callers choose some of the text, so every pattern must run in linear time.
_REDACTIONS = tuple(
    (re.compile(pattern), rf"\1{REDACTED}")
    for pattern in (
        r"(://[^\s/:@]*:)\S{1,256}(?=@)",
        r"(\?)[\w.%&-]+=[^\s\"<>]*",
        r"(?<![\w-])()eyJ[\w-]*\.[\w-]*\.[\w-]*",
        r"(\b(?:Bearer|DPoP|Basic) )[\w.~+/=-]{16,}",
        r"(hold_)[0-9a-f]{40,}",
        r"(holdb\.)[\w.-]+",
        r"\b((?:whsec|[sr]k_(?:live|test))_)[\w+/=]+",
        rf"(?i)({_SECRET_WORD}(?:=|['\"]: ?)b?['\"])[^'\"\n]+",
        rf"(?i)({_SECRET_WORD}=)[^\s'\"&,;]+",
    )
)
# At debug level these print whole requests, with their signatures and keys.
_NOISY_LIBRARIES = ("aiobotocore", "botocore", "aiosqlite", "urllib3", "httpcore", "stripe")


def configure_logging(level: str = "info", format: str = "auto") -> None:
    """`format` is json, console, or auto: console on a terminal and JSON elsewhere."""
    threshold = logging.getLevelNamesMapping()[level.upper()]
    terminal = sys.stderr.isatty()
    console = format == "console" or (format == "auto" and terminal)
    context: list[Processor] = [
        structlog.contextvars.merge_contextvars,
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso", utc=True),
        structlog.processors.format_exc_info,
    ]
    output: list[Processor] = [_redact_event, *_renderer(console=console, colors=terminal)]
    structlog.configure(
        processors=[*context, *output],
        wrapper_class=structlog.make_filtering_bound_logger(threshold),
        logger_factory=structlog.WriteLoggerFactory(sys.stderr),
        cache_logger_on_first_use=False,
    )
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            foreign_pre_chain=[*context, structlog.stdlib.add_logger_name],
            processors=[structlog.stdlib.ProcessorFormatter.remove_processors_meta, *output],
        )
    )
    logging.basicConfig(handlers=[handler], level=threshold, force=True)
    logging.captureWarnings(True)
    for name in _NOISY_LIBRARIES:
        logging.getLogger(name).setLevel(max(threshold, logging.INFO))


def redact(text: str) -> str:
    """Remove tokens, URL queries and URL passwords."""
    for pattern, replacement in _REDACTIONS:
        text = pattern.sub(replacement, text)
    return text


def _renderer(*, console: bool, colors: bool) -> list[Processor]:
    if not console:
        return [structlog.processors.JSONRenderer()]
    plain = structlog.dev.plain_traceback
    return [_escape_event, structlog.dev.ConsoleRenderer(colors=colors, exception_formatter=plain)]


def _redact_event(_logger: WrappedLogger, _method: str, event: EventDict) -> EventDict:
    return _redact_mapping(event, 0)


def _redact_mapping(mapping: Mapping[Any, Any], depth: int) -> dict[str, Any]:
    return {
        str(name): REDACTED if _SECRET_NAME.search(str(name)) else _redact_value(value, depth + 1)
        for name, value in mapping.items()
    }


def _redact_value(value: Any, depth: int) -> Any:
    if isinstance(value, str):
        return redact(value)
    if value is None or isinstance(value, int | float):
        return value
    if depth > _MAX_DEPTH:
        return "..."
    if isinstance(value, Mapping):
        return _redact_mapping(value, depth)
    if isinstance(value, list | tuple | set | frozenset):
        return [_redact_value(item, depth + 1) for item in value]
    return redact(repr(value) if isinstance(value, BaseException) else str(value))


def _escape_event(_logger: WrappedLogger, _method: str, event: EventDict) -> EventDict:
    traceback = event.pop("exception", None)
    escaped = {
        _escape(name): _escape(item) if isinstance(item, str) else item for name, item in event.items()
    }
    if traceback:
        # Indented, so that a line break in an exception's message cannot pass for a new event.
        escaped["exception"] = "\n".join(f"    {_escape(line)}" for line in str(traceback).split("\n"))
    return escaped


def _escape(text: str) -> str:
    return text if text.isprintable() else repr(text)[1:-1]
