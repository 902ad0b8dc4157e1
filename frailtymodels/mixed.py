"""Saved files name ``frailtymodels.mixed.MixedFrailty``, so this module must stay."""

from .models._mixed import MixedFrailty

__all__ = ["MixedFrailty"]
