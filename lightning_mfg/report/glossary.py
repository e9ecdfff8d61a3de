"""What the figures of a run's tables mean, in plain words. The terminal and the page both say it."""

from collections.abc import Container

_MEANINGS = {
    "re1": "RE1: the mean error of the value at time 0, relative to the reference.",
    "re_inf": "RE∞: its largest error.",
    "rc": "RC: the simulated cost less the reference's, as a share of the reference's.",
    "control_error": "The errors of the control and of the crowd's mean are relative too, over all times.",
    "mixing_time": "Mixing time: how long an agent takes to forget where it started.",
}


def explained(keys: Container[str]) -> str:
    """For those of the keys of `metrics.json` that need it."""
    text = " ".join(meaning for key, meaning in _MEANINGS.items() if key in keys)
    return text.replace(" at time 0", "").replace(", over all times", "") if "mixing_time" in keys else text
