"""The online detectors over history."""

from tocsin.replay.running import Ledger, Replayed, check_choices, make_settings, replay

__all__ = ["Ledger", "Replayed", "check_choices", "make_settings", "replay"]
