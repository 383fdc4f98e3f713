"""The options that a finding's message offers as its remedy, for those that need no further choice."""

from typing import Any

from rtdjax.data.findings import Finding

# More buttons would bury the message. Any later test can still be chosen by its number.
_MOST_TESTS = 8
# As on the command line, by the finding's code. None leaves an option out.
_REMEDIES: dict[str, dict[str, Any]] = {
    "not_converged": {"max_steps": "2000"},
    "out_of_time": {"budget": None},
    "inlet_drift": {"corrections": "none"},
    "age_needs_gain": {"fix": ["gain=1"]},
    "not_at_baseline": {"drift": True},
    "tail_or_background": {"drift": True},
    "pulse_or_washout": {"input": "washout"},
    "only_the_top": {"fix": ["baseline=0"]},
    "misfit_moves_mean": {"model": None},
    "late_hump": {"model": None},
    "wild_reading": {"loss": "huber"},
}


def remedies_of(finding: Finding) -> list[dict[str, Any]]:
    """Return alternatives, each of which is a set of options."""
    code, data = finding.code, finding.data
    if code == "several_tests":
        return [{"test": str(number + 1)} for number in range(min(data["count"], _MOST_TESTS))]
    if code == "time_zero_unknown":
        return [{"start": start} for start in data.get("starts", ())]
    if code == "spikes" and "--corrections" in data["remedy"]:
        return [{"corrections": "none"}]
    if code == "reading" and "flow" in data:
        return [{"flow": data["flow"]}]
    return [_REMEDIES[code]] if code in _REMEDIES else []
