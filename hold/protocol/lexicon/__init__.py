"""Validation of parameters, bodies, records and stream messages against Lexicon schemas."""

from hold.protocol.lexicon.catalog import Lexicons
from hold.protocol.lexicon.errors import LexiconError

__all__ = ["LexiconError", "Lexicons"]
