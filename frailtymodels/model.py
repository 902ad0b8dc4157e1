"""Saved files name ``frailtymodels.model.SharedFrailty``, so this module must stay."""

from .models._shared import SharedFrailty

__all__ = ["SharedFrailty"]
