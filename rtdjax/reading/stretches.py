"""The stretches of continuous logging in a curve, the tests in them, and where its signal is frozen."""

import itertools
from typing import NamedTuple

import numpy as np

from rtdjax.data.censoring import ABOVE, at_limits
from rtdjax.data.signals import median, turning_points, usual_spacing
from rtdjax.reading.shape import Sketch, sketch_of

# Logging has stopped in a gap this many times the usual one, and this many times those beside it.
_LONG_GAP, _BESIDE = 20, 10
# A test that is cut off goes on after a gap of up to this many times its length.
_LONGEST_PAUSE = 20
# A move counts if it is this share of the curve's range, or the second among few readings, and so many
# noise levels.
_LEAST_MOVE, _LEAST_OF_FEW, _NOISE_LEVELS = 0.1, 0.25, 7
# Tracer is gone when the curve is back within this share of the smaller of two pulses.
_BACK = 0.2
# A curve rests between a step and the next if it stays for this many times as long as it took to rise.
_PLATEAU = 1.5
_FEWEST_READINGS = 8
_FEWEST_HOLDS = 12
# A tail lasts at most this many times as long as the first nine tenths of its pulse.
_TAIL = 5
# A signal is frozen if it repeats itself this often, while this share of the readings around that differ.
_FROZEN, _LIVELY, _AROUND = 12, 0.75, 24
# If this share of those has the same value too, it is a baseline that the instrument just resolves.
_RECURS = 0.25


class Test(NamedTuple):
    """Its rows run from `first` to `last`. The curve leaves its level after `foot`, and has by `rise`.

    `centre` is roughly when the tracer comes out on average, and `peak` when most does.
    """

    first: float
    last: float
    foot: float
    rise: float
    centre: float
    peak: float
    height: float
    kind: str
    # By then it is surely over, and what follows is only the background's own wandering.
    over: float = np.inf


class _Move(NamedTuple):
    """By the points of a sketch: where it leaves its level, where a tenth is done, and nine tenths."""

    foot: int
    rise: int
    done: int
    end: int
    level: float
    height: float


def stretch_starts(time: np.ndarray) -> np.ndarray:
    """The first reading of each stretch but the first."""
    usual = usual_spacing(time[:: len(time) // 2000 + 1]) / (len(time) // 2000 + 1)
    if not usual:
        return np.zeros(0, dtype=int)
    gaps, starts = np.diff(time), []
    for place in np.flatnonzero(gaps > _LONG_GAP * usual)[:1000].tolist():
        beside = np.r_[gaps[max(place - 3, 0) : place], gaps[place + 1 : place + 4]]
        if gaps[place] > _BESIDE * median(beside) and len(time) - place > 3:
            starts.append(place + 1)
    return np.array(starts, dtype=int)


def find_tests(time: np.ndarray, readings: np.ndarray, lasts: bool = False) -> list[Test]:
    """Of readings without NaN. If the injection `lasts`, a plateau is no step."""
    if len(readings) < 4:
        return []
    time, readings = _without_holds(time, readings)
    edges = [0, *stretch_starts(time), len(time)]
    parts = [slice(*pair) for pair in itertools.pairwise(edges)]
    sketches = [sketch_of(readings[part]) for part in parts]
    swing, noise = max(one.swing for one in sketches), max(sketches, key=lambda one: len(one.values)).noise
    least = max((_LEAST_MOVE if noise else _LEAST_OF_FEW) * swing, min(_NOISE_LEVELS * noise, 0.6 * swing))
    if swing <= 4 * noise:
        return []
    groups = [(parts[0], sketches[0])]
    for part, sketch in zip(parts[1:], sketches[1:], strict=True):
        before, earlier = groups[-1]
        pause = float((time[part.start] - time[before.stop - 1]) / (np.ptp(time[before]) or np.inf))
        if earlier.swing > least and _goes_on(earlier, sketch, pause, least):
            groups[-1] = (joined := slice(before.start, part.stop)), sketch_of(readings[joined])
        else:
            groups.append((part, sketch))
    return [test for part, sketch in groups for test in _tests_in(time[part], sketch, least, lasts)]


def _without_holds(time: np.ndarray, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Samples that were each copied down to the next would look like a staircase of steps."""
    changes = readings[1:] != readings[:-1]
    if not _FEWEST_HOLDS < np.count_nonzero(changes) < len(changes) / 2:
        return time, readings
    held = np.flatnonzero(changes)
    # An inlet that is switched between a few levels is no such record, nor is a curve that is only rounded.
    if len(np.unique(np.abs(np.diff(readings)[held]).round(9))) < _FEWEST_HOLDS:
        return time, readings
    rows = np.r_[0 : len(time) - 1 : int(np.quantile(np.diff(held), 0.1)), len(time) - 1]
    return time[rows], readings[rows]


def _goes_on(earlier: Sketch, later: Sketch, pause: float, least: float) -> bool:
    """Whether a stretch holds the rest of the test before it."""
    moves = _moves(later, least)
    is_unfinished = abs(earlier.values[-1] - earlier.values[0]) > least / 2
    if is_unfinished and (not moves or moves[0].rise < max(0.03 * len(later.values), 3)):
        return pause < _LONGEST_PAUSE
    return not moves and pause < 1


def _moves(sketch: Sketch, least: float) -> list[_Move]:
    values, moves = sketch.values, []
    for first, last in itertools.pairwise(turning_points(values, least)):
        first, last = (0 if not moves else first), last
        for start, stop in itertools.pairwise([first, *_landings(values, first, last, least), last]):
            sign = np.sign(values[stop] - values[start])
            own = sign * values[start : stop + 1]
            half = int(np.argmax(own >= (own.min() + own[-1]) / 2))
            low = own[: half + 1].min()
            rise = int(np.flatnonzero(own[: half + 1] <= low + 0.1 * (own[-1] - low))[-1]) + 1
            quiet = own[:rise][own[:rise] <= low + 0.1 * (own[-1] - low)]
            level = median(quiet[len(quiet) // 2 :] if len(quiet) > 40 else quiet) if len(quiet) > 6 else low
            foot = np.flatnonzero(own[:rise] <= level + max(sketch.noise, 0.01 * (own[-1] - level)))[-1]
            done = half + int(np.argmax(own[half:] >= level + 0.9 * (own[-1] - level)))
            moves.append(
                _Move(
                    start + foot,
                    min(start + rise, stop),
                    start + done,
                    stop,
                    sign * level,
                    values[stop] - sign * level,
                )
            )
    return moves


def _landings(values: np.ndarray, first: int, last: int, least: float) -> list[int]:
    """Where a move rests on its way, as between the steps of a staircase."""
    own = np.maximum.accumulate(
        np.sign(values[last] - values[first]) * (values[first : last + 1] - values[first])
    )
    levels = np.linspace(0, own[-1], 21)
    passing = np.searchsorted(own, levels[1:-1])
    stays, found = np.diff(passing), []
    for k in range(2, len(stays) - 2):
        # Noise may spread a rest over two levels.
        stay, before, after = stays[k] + stays[k - 1], stays[max(k - 4, 0) : k - 1], stays[k + 1 : k + 4]
        is_rest = stays[k] >= stays[k + 1] and stay > max(
            4 * np.median(before), 8 * np.median(after), _FEWEST_READINGS
        )
        if (
            is_rest
            and least < levels[k + 2] < own[-1] - least
            and not (found and passing[k - 1] <= found[-1] - first)
        ):
            found.append(first + int(passing[k - 1] + passing[k + 1]) // 2)
    return found


def _tests_in(time: np.ndarray, sketch: Sketch, least: float, lasts: bool) -> list[Test]:
    if not (moves := _moves(sketch, least)):
        return []
    values, at = sketch.values, time[:: sketch.width]
    groups = [[moves[0]]]
    for move in moves[1:]:
        if move.foot - groups[-1][0].foot >= _FEWEST_READINGS and _begins_test(
            groups[-1], move, values, at, lasts
        ):
            groups.append([move])
        else:
            groups[-1].append(move)
    firsts, lasts_ = [float(time[0])], []
    for earlier, (move, *_) in itertools.pairwise(groups):
        done = min(earlier[-1].done, move.foot)
        between = values[done : move.foot + 1]
        band = max(2 * sketch.noise, 0.005 * abs(earlier[-1].height))
        settled = done + int(np.argmax(np.abs(between - median(between[-len(between) // 3 :])) <= band))
        firsts.append(float(at[min(settled, max(move.foot - 5, done))]))
        lasts_.append(float(at[move.foot - (move.foot - done) // 10]))
    ends = zip(firsts, [*lasts_, float(time[-1])], strict=True)
    return [_test(own, values, at, *pair) for own, pair in zip(groups, ends, strict=True)]


def _begins_test(earlier: list[_Move], move: _Move, values: np.ndarray, at: np.ndarray, lasts: bool) -> bool:
    first, last = earlier[0], earlier[-1]
    began_at_peak = first.rise <= 2 and first.height < 0 and len(earlier) == 1
    if began_at_peak or len(earlier) > 1:
        away = -first.height if began_at_peak else first.height
        left = 0.0 if began_at_peak else (move.level - first.level) * np.sign(away)
        return move.height * away > 0 and left < _BACK * min(abs(away), abs(move.height))
    rest, is_reversal = at[move.rise] - at[last.done], move.height * last.height < 0
    moving = max(at[last.done] - at[last.foot], at[move.done] - at[move.rise])
    if rest <= _PLATEAU * moving or move.rise - last.done < _FEWEST_READINGS:
        return False
    is_saturated = np.any(at_limits(values)[last.done : move.rise] == ABOVE)
    return not (is_reversal and (lasts or is_saturated))


def _test(moves: list[_Move], values: np.ndarray, at: np.ndarray, first: float, last: float) -> Test:
    move = moves[0]
    is_pulse = any(later.height * move.height < 0 for later in moves[1:]) or (
        move.rise <= 2 and move.height < 0
    )
    rows = slice(move.foot, (moves[-1].done if is_pulse else move.done) + 1)
    sizes = (
        np.abs(values[rows] - move.level)
        if len(moves) > 1
        else np.abs(np.diff(values[rows], prepend=move.level))
    )
    centre = np.average(at[rows], weights=sizes + 1e-300)
    foot, rise, peak = float(at[move.foot]), float(at[move.rise]), at[rows][sizes >= 0.7 * sizes.max()].mean()
    kind = "pulse" if is_pulse else "step"
    over = float(at[moves[-1].done] + _TAIL * (at[moves[-1].done] - foot)) if is_pulse else np.inf
    return Test(first, last, foot, rise, float(centre), float(peak), float(move.height), kind, over)


def frozen_runs(readings: np.ndarray) -> list[slice]:
    """Where a noisy signal repeats one value, as when a historian loses its sensor.

    Of readings without NaN.
    """
    repeats = readings[1:] == readings[:-1]
    if np.count_nonzero(repeats) < _FROZEN:
        return []
    runs, found = np.flatnonzero(np.diff(repeats, prepend=False, append=False)).reshape(-1, 2), []
    runs = runs[~np.isin(readings[runs[:, 0]], (readings.min(), readings.max(), 0))]
    for start, last in runs[(np.diff(runs)[:, 0] >= _FROZEN - 1) & (runs[:, 0] >= _FROZEN)][:1000].tolist():
        sides = [readings[max(start - _AROUND, 0) : start + 1], readings[last : last + _AROUND]]
        changes = [np.diff(side) for side in sides if len(side) > _FROZEN // 2]
        # A curve without noise, or one that is rounded, also comes to rest; but not from all over the place.
        is_lively = all(
            np.mean(own != 0) > _LIVELY and _turns(own) + _turns(np.diff(own)) > 0.4 for own in changes
        )
        rests_there = any(np.mean(side == readings[start]) > _RECURS for side in sides if len(side) > _FROZEN)
        if is_lively and not rests_there:
            found.append(slice(start, last + 1))
    return found


def _turns(changes: np.ndarray) -> float:
    return float(np.mean(changes[1:] * changes[:-1] < 0))
