"""Ways to read a file, the likeliest first: found by trying, and following each refusal's own choices."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rtdjax.data.record import Record
from rtdjax.errors import InputError, OpenChoice
from rtdjax.reading.columns import as_option
from rtdjax.reading.curves import Contents, Curve, is_condition
from rtdjax.reading.names import names_tracer
from rtdjax.reading.opening import Opened, format_of
from rtdjax.reading.part import Part
from rtdjax.reading.read import reading_of
from rtdjax.reading.roles import table_in, varying_flows
from rtdjax.reading.shape import NOTHING, likeness_to_response

Options = dict[str, Any]
# So many attempts keep a look at a file quick.
_MOST_ATTEMPTS, _MOST_CHOICES, _MOST_PAIRED = 24, 4, 5
# Two curves are compared on this many times. An outlet must follow its inlet this well, by R², and miss
# this many times less than it would the other way round.
_POINTS, _FOLLOWS, _ONE_WAY = 400, 0.5, 2.0
# Two curves that agree this well as they stand are two tracers at one place.
_ALIKE = 0.7


class Proposal(NamedTuple):
    options: Options
    record: Record
    part: Part


class Proposer:
    """`refusals` are the reasons why attempts came to nothing."""

    def __init__(self, source: Opened) -> None:
        self._source, self._attempts = source, 0
        self.refusals: list[str] = []

    def proposals(self, options: Options) -> Iterator[Proposal]:
        self._attempts += 1
        if self._attempts > _MOST_ATTEMPTS:
            return
        try:
            found = Proposal(options, *reading_of(self._source, options))
        except OpenChoice as refusal:
            choices = list(refusal.choices[:_MOST_CHOICES])
            if (
                choices
                and choices[0].keys() & {"outlet", "where"}
                and not options.keys() & {"inlet", "outlet"}
            ):
                choices[:0] = self._inlet_and_outlet(options)
            fresh = [more for choice in choices if (more := _joined(options, choice)) != options]
            # The best of each choice comes before the second best of any.
            for row in itertools.zip_longest(*map(self.proposals, fresh)):
                yield from filter(None, row)
            return
        except InputError as refusal:
            self.refusals.append(str(refusal))
            return
        for better in self._improvements(found):
            yield from itertools.islice(self.proposals(options | better), 1)
        yield found

    def _improvements(self, found: Proposal) -> list[Options]:
        options, record, part = found
        if (
            "flow" not in options
            and (contents := self._contents(options))
            and (flows := varying_flows(contents))
        ):
            return [{"flow": as_option(contents.table, flows[0])}]
        if record.inlet is None and len(part.tests) > 1 and "test" not in options and "start" not in options:
            # A step at the start of a field log is mostly the probe going into the water.
            order = sorted(
                range(len(part.tests)),
                key=lambda n: part.tests[n].kind != "pulse" or part.tests[n].height < 0,
            )
            return [{"test": number + 1} for number in order[:_MOST_CHOICES]]
        return [{"start": start} for start in part.zero.candidates[:2]] if record.inlet is None else []

    def _contents(self, options: Options) -> Contents | None:
        with contextlib.suppress(InputError):
            table, named = (
                table_in(self._source, options),
                [options[r] for r in ("inlet", "outlet") if r in options],
            )
            return Contents(table, format_of(options), options.get("time"), options.get("dt"), named)
        return None

    def _inlet_and_outlet(self, options: Options) -> list[Options]:
        """A pair of which one is a delayed and smoothed copy of the other."""
        if (contents := self._contents(options)) is None:
            return []
        curves = [curve for curve in contents.curves() if not is_condition(curve.name)]
        tracers = [curve for curve in curves if names_tracer(curve.name)]
        curves, sampled = tracers if len(tracers) > 1 else curves, []
        if len(curves) > _MOST_PAIRED:  # more likely several tracers, of which some are retarded
            return []
        for curve in curves:
            with contextlib.suppress(InputError):
                time, readings = curve.samples()
                if len(time) >= 20 and likeness_to_response(readings) > NOTHING:
                    sampled.append((curve, time, readings))
        scores = [
            (score, first[0], second[0])
            for first, second in itertools.permutations(sampled, 2)
            if first[0].unit == second[0].unit and (score := _following(first[1:], second[1:])) > _FOLLOWS
        ]
        if not scores:
            return []
        # Of pairs that do about as well, the first in the file, but not a copy that is upside down.
        best = max(score for score, _, _ in scores)
        pairs = [pair for score, *pair in scores if score > best - 0.15]
        inlet, outlet = min(pairs, key=lambda pair: sum(map(_dips, pair)))
        return [{"inlet": inlet.option, "outlet": outlet.option}]


def _dips(curve: Curve) -> bool:
    readings = curve.samples()[1]
    return bool(readings.max() - readings[0] < (readings[0] - readings.min()) / 2)


def _joined(options: Options, choice: Options) -> Options:
    both = options | choice
    if "where" in options and "where" in choice:
        both["where"] = options["where"] | choice["where"]
    if "missing" in options and "missing" in choice:
        both["missing"] = list(dict.fromkeys(options["missing"] + choice["missing"]))
    return both


def _following(inlet: tuple[np.ndarray, ...], outlet: tuple[np.ndarray, ...]) -> float:
    """R² of the outlet as a lagged inlet; zero if it does about as well without a lag, or in reverse."""
    time = np.linspace(max(inlet[0][0], outlet[0][0]), min(inlet[0][-1], outlet[0][-1]), _POINTS + 1)
    if not time[0] < time[-1]:
        return 0.0
    before, after = (_cell_means(time, *own) for own in (inlet, outlet))
    # Beside a short pulse, a slight drift of the inlet holds much area.
    level = before - np.linspace(before[0], before[-1], _POINTS)
    forward = min(_unexplained(before, after), _unexplained(level, after))
    backward = _unexplained(after, before)
    return 1 - forward if backward > max(_ONE_WAY * forward, 1 - _ALIKE) else 0.0


def _cell_means(edges: np.ndarray, time: np.ndarray, readings: np.ndarray) -> np.ndarray:
    area = np.append(0, np.cumsum((readings[1:] + readings[:-1] - 2 * readings[0]) / 2 * np.diff(time)))
    return np.diff(np.interp(edges, time, area))


def _unexplained(cause: np.ndarray, effect: np.ndarray) -> float:
    """By the best of a range of chains of tanks."""
    s = 2j * np.pi * np.fft.rfftfreq(8 * _POINTS)
    chains = [(1 + s * tau / n) ** -n for tau in np.geomspace(1, _POINTS / 2, 24) for n in (1, 4, 20, 200)]
    passed = np.fft.irfft(np.fft.rfft(cause, 8 * _POINTS) * np.array(chains))[:, :_POINTS]
    passed, effect = passed - passed.mean(axis=1, keepdims=True), effect - effect.mean()
    agreement = passed @ effect / (np.linalg.norm(passed, axis=1) * np.linalg.norm(effect) + 1e-300)
    return float(1 - max(agreement.max(), 0) ** 2)
