"""Validation of parameters, bodies, records and stream messages against Lexicon schemas."""

from hold.protocol.lexicon.errors import LexiconError
from hold.protocol.lexicon.lexicons import Lexicons

__all__ = ["LexiconError", "Lexicons"]
