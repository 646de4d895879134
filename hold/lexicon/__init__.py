"""Validation of parameters, bodies, records and stream messages against Lexicon schemas."""

from hold.lexicon.catalog import Lexicons
from hold.lexicon.errors import LexiconError

__all__ = ["LexiconError", "Lexicons"]
