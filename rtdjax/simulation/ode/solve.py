"""Solving differential equations from each event to the next, by the steps of a Diffrax solver.

The steps are fixed shares of the stretch between two events. So the solver cannot step over a change, and a
dead time enters as the length of a stretch, with exact derivatives.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float, PyTree

from rtdjax.numerics import internals
from rtdjax.numerics.arrays import Scalar
from rtdjax.numerics.banded import band_of
from rtdjax.numerics.dependence import depends_on_first
from rtdjax.numerics.forward_mode import through_forward_mode
from rtdjax.simulation.ode.assembly import system_of
from rtdjax.simulation.ode.events import Events, EventsPassed
from rtdjax.simulation.ode.method import Method
from rtdjax.simulation.ode.pieces import HIGHEST_TERM, NODES, Pieces, constant, preallocated
from rtdjax.simulation.ode.pipes import PipeContents, Pipes
from rtdjax.simulation.ode.readings import OutputTimes
from rtdjax.simulation.ode.schedule import NEVER, Schedule
from rtdjax.simulation.ode.stepping import Stepper
from rtdjax.simulation.ode.system import System

# The first step, as a share of the record.
_FIRST_STEP = 1e-4
# The limits of the factor from one step's length to the next, and the controller's safety factor.
_SHRINKING = 0.1
_GROWING = 10.0
_SAFETY = 0.85
# An error below this share of the tolerance means that the state is at rest.
_AT_REST = 1e-7
# An explicit step spans at most this many time constants, to stay stable.
_STABLE_STEP = 3.0
# At rest it spans fewer, because the derivatives may still move, unseen by the error estimate.
_RESTING_STEP = 0.5
# A step that is longer than a dead time needs its own result, and is repeated until that settles. This pays
# only if it spans at least this many dead times.
_WORTH_REPEATING = 6
_MOST_REPEATS = 12
# A network may pass its inlet straight on, so it is solved this share beyond a change at the last reading.
_BEYOND = 1e-4
# The steps that a pipe holds, for each piece of an input, and at least.
_HELD_PER_PIECE = 8
_LEAST_HELD = 4096
_CHECKPOINTS = 64
# A steady state below this share of the signals is what is left of the search for a state of zero.
_AS_ZERO = 1e-40


class Trajectory(NamedTuple):
    """The result of a solve. The outputs are NaN if it failed, and the other two, 0 or 1, tell why."""

    outputs: Float[Array, "times outputs"]
    began: Array
    is_out_of_steps: Array


def solve(model: PyTree, schedule: Schedule, method: Method) -> Trajectory:
    """Solve an ODE, a network that holds one or a plant, for the inputs and times of a schedule."""
    if method.mode == "reverse" and internals.checkpointed_while_loop is None:
        method = dataclasses.replace(method, mode="either")
    if method.mode != "either":
        return _solve(model, schedule, method)
    return through_forward_mode(lambda given, _: _solve(*given), (model, schedule, method))


def _solve(model: PyTree, schedule: Schedule, method: Method) -> Trajectory:
    return _Integrator(system_of(model, method), schedule, method).run()


class _StepControl(NamedTuple):
    """The state of the step-size controller.

    `step` is the length of the next step. `probe` is the power method's estimate of the Jacobian's dominant
    eigenvector, and `fastest_rate` is the size of its eigenvalue.
    """

    step: Array
    repeats: Array
    probe: Array
    fastest_rate: Array
    is_at_rest: Array


class _Progress(NamedTuple):
    """The state of the solver's loop.

    The current stretch runs from the event at `begin` to the next, and `share` of it is done. `kept` holds
    the steps that contain readings, of which there are `read` so far. `steps` counts the steps beyond one for
    each change of an input.
    """

    begin: Array
    share: Array
    state: Array
    passed: EventsPassed
    control: _StepControl
    contents: PipeContents | None
    kept: Pieces
    kept_count: Array
    read: Array
    steps: Array
    is_done: Array
    has_failed: Array


class _Integrator:
    """One solve, with everything that stays the same from step to step."""

    def __init__(self, system: System, schedule: Schedule, method: Method) -> None:
        self.system = system
        self.method = method
        self.readings = OutputTimes(system, schedule)
        span = stop_gradient(jnp.asarray(schedule.times)[-1])
        self.span = jnp.where(span > 0, span, 1.0)
        end = jnp.where(self.readings.last > 0, self.readings.last, _FIRST_STEP * self.span)
        self.events = Events(system, schedule, end + (_BEYOND * self.span if system.watched else 0))
        capacity = _LEAST_HELD + _HELD_PER_PIECE * schedule.signals.knots.shape[1]
        self.pipes = Pipes(system.pipes, self.span, capacity) if system.pipes else None

        time = jnp.asarray(schedule.start)
        inputs = jnp.asarray(schedule.signals.values)[:, 0]
        self.initial, self.filling = system.start(time, inputs, self.span)
        given = self.initial, inputs, self.filling
        band = (
            band_of(lambda x, t, *others: system.rates(t, x, *others), self.initial, time, *given[1:])
            if method.solver == "stiff"
            else None
        )
        self.stepper = Stepper(
            method.solver, method.mode == "reverse", method.step is not None, method.tolerance, band
        )
        self.first_watched = system.watched(time, *given) if system.watched else self.initial
        # Equations that read the clock may hide a narrow pulse, and another solver may interpolate poorly.
        self.stops_at_readings = self.stepper.is_user_solver or depends_on_first(system.rates, time, *given)
        # The absolute tolerance follows the smallest signal, so that units do not matter.
        size = jnp.minimum(schedule.size, jnp.max(jnp.abs(stop_gradient(self.initial))))
        otherwise = jnp.where(jnp.isfinite(schedule.size), schedule.size, 1e-3)
        size = jnp.where(size > _AS_ZERO * otherwise, size, otherwise)
        self.absolute_tolerance = stop_gradient(0.1 * self.stepper.tolerance * size)

    def run(self) -> Trajectory:
        zero = jnp.zeros(())
        false = jnp.zeros((), bool)
        began = jnp.all(jnp.isfinite(self.initial))
        zero_count = jnp.zeros((), int)
        output_count = len(self.first_watched) - len(self.filling)
        probe = jnp.asarray(np.cos(1.0 + np.arange(self.initial.size)))
        first = _Progress(
            begin=zero,
            share=zero,
            state=self.initial,
            passed=self.events.none_passed(),
            control=_StepControl(_FIRST_STEP * self.span, zero_count, probe, zero, false),
            contents=self.pipes and self.pipes.filled(self.filling),
            kept=preallocated(
                self.readings.count + 3, constant(zero, self.span, self.first_watched[:output_count])
            ),
            kept_count=zero_count + 1,
            read=zero_count,
            steps=zero,
            is_done=false,
            has_failed=~began,
        )

        def is_running(now: _Progress) -> Array:
            return ~(now.is_done | now.has_failed)

        if self.method.mode == "reverse":
            last = internals.checkpointed_while_loop(
                is_running, self._attempt_step, first, kind="checkpointed", checkpoints=_CHECKPOINTS
            )
        else:
            last = jax.lax.while_loop(is_running, self._attempt_step, first)
        outputs = self.readings.outputs(last.kept, self.events.signals)
        return Trajectory(
            jnp.where(last.is_done, outputs, jnp.nan),
            began.astype(float),
            (last.steps > self.method.most_steps).astype(float),
        )

    def _attempt_step(self, now: _Progress) -> _Progress:
        """Try one step, and accept it if its error is small enough."""
        system = self.system
        pipes = self.pipes
        contents = now.contents
        event = self.events.next(
            now.passed, now.begin, pipes.arrivals(contents) if pipes and contents else jnp.zeros(0)
        )
        stretch = event.time - now.begin
        inputs = self.events.inputs(now.passed)
        begin = now.begin + now.share * stretch

        def signals(share: Scalar, state: Array, length: Array) -> tuple[Array, Array, Array, Array]:
            time = begin + share * length
            leaving = pipes.leaving(contents, time, begin, length) if pipes and contents else self.filling
            return self.events.clock(now.passed, time), state, inputs.at(time), leaving

        control = self._with_fastest_rate(now.control, *stop_gradient(signals(0.0, now.state, 0 * stretch)))
        wanted = self._step_limit(control, stop_gradient(begin))
        remaining = 1 - now.share
        finishes = wanted >= stop_gradient(remaining * stretch) * (1 - 1e-9)
        share = stop_gradient(jnp.where(finishes, remaining, wanted / jnp.where(finishes, 1, stretch)))
        length = share * stretch
        states, error = self.stepper(
            lambda part, state: length * system.rates(*signals(part, state, length)),
            now.state,
            self.absolute_tolerance,
        )
        watch = system.watched
        watched = states
        error = self._scaled_error(error, states)
        if watch is not None:
            watched = jax.vmap(lambda part, state: watch(*signals(part, state, length)))(NODES, states)
            error = jnp.maximum(error, self._scaled_error(HIGHEST_TERM @ watched, watched))
        outputs, entering = jnp.split(watched, [now.kept.values.shape[-1]], axis=1)

        has_converged = jnp.ones((), bool)
        if pipes and contents:
            guessed = jax.vmap(contents.ahead.at)(begin + NODES * length)
            change = self._scaled_error(jnp.max(jnp.abs(guessed - entering), axis=0), entering)
            has_converged = (length <= pipes.shortest * (1 + 1e-6)) | (change <= 1)
        is_accepted = has_converged & ((error <= 1) if self.method.step is None else jnp.isfinite(error))
        arrives = is_accepted & finishes
        if pipes and contents:
            contents = pipes.after_step(contents, Pieces(begin, length, entering), is_accepted)
            contents = pipes.after_event(contents, event.time, arrives, event.pipe)

        is_done = arrives & event.is_end
        read = self.readings.before(begin + length)
        is_kept = is_accepted & (length > 0) & ((read > now.read) | is_done)
        control = self._adapted(control, stop_gradient(length), error, is_accepted, has_converged)
        steps = now.steps + ~(arrives & (event.pipe < 0))
        is_stuck = (now.share + share == now.share) | (control.step < 1e-40 * self.span)
        if pipes and contents:
            is_stuck |= pipes.overflow(contents)
        return _Progress(
            begin=jnp.where(arrives, event.time, now.begin),
            share=jnp.where(arrives, 0, jnp.where(is_accepted, now.share + share, now.share)),
            state=jnp.where(is_accepted, states[-1], now.state),
            passed=jax.tree.map(lambda *choices: jnp.where(arrives, *choices), event.passed, now.passed),
            control=control,
            contents=contents,
            kept=now.kept.with_piece(
                now.kept_count, Pieces(jnp.where(is_kept, begin, NEVER), length, outputs)
            ),
            kept_count=now.kept_count + is_kept,
            read=jnp.where(is_kept, read, now.read),
            steps=steps,
            is_done=is_done,
            has_failed=(steps > self.method.most_steps) | is_stuck,
        )

    def _scaled_error(self, error: PyTree, values: Array) -> Array:
        """Return the RMS error in units of the tolerance, or infinity if anything is not finite."""
        error, values = stop_gradient((error, values))
        allowed = self.absolute_tolerance + self.stepper.tolerance * jnp.max(jnp.abs(values), axis=0)
        size = jnp.sqrt(jnp.mean((error / allowed) ** 2))
        return jnp.where(jnp.isfinite(size + jnp.sum(values)), size, jnp.inf)

    def _with_fastest_rate(
        self, control: _StepControl, time: Array, state: Array, *others: Array
    ) -> _StepControl:
        """Update the estimate of the Jacobian's largest eigenvalue by two rounds of the power method."""
        if not self.stepper.is_explicit or self.method.step is not None:
            return control
        jvp = jax.linearize(lambda x: self.system.rates(time, x, *others), state)[1]
        iterate = stop_gradient(jvp(jvp(control.probe)))
        size = jnp.max(jnp.abs(iterate))
        is_usable = (size > 0) & jnp.isfinite(size)
        probe = jnp.where(is_usable, iterate / size, 0) + 1e-9 * np.cos(1.0 + np.arange(state.size))
        probe /= jnp.max(jnp.abs(probe))
        return control._replace(probe=probe, fastest_rate=jnp.where(is_usable, jnp.sqrt(size), 0))

    def _step_limit(self, control: _StepControl, begin: Array) -> Array:
        """Return the longest step that the error, stability, the readings and the pipes allow."""
        longest = control.step if self.method.step is None else self.method.step
        stable = jnp.where(control.is_at_rest, _RESTING_STEP, _STABLE_STEP) / control.fastest_rate
        longest = jnp.minimum(longest, stable)
        if self.stops_at_readings or not self.stepper.is_explicit:
            to_reading = self.readings.next_after(begin) - begin
            longest = jnp.where(
                self.stops_at_readings | control.is_at_rest, jnp.minimum(longest, to_reading), longest
            )
        if self.pipes:
            is_worth = longest > _WORTH_REPEATING * self.pipes.shortest
            longest = jnp.where(is_worth, longest, jnp.minimum(longest, self.pipes.shortest))
        return stop_gradient(longest)

    def _adapted(
        self, control: _StepControl, length: Array, error: Array, is_accepted: Array, has_converged: Array
    ) -> _StepControl:
        """Choose the length of the next step from the error of this one."""
        factor = jnp.clip(_SAFETY * error ** (-1 / self.stepper.error_order), _SHRINKING, _GROWING)
        # A step that was cut short says little of a longer one.
        could_be_longer = (length < control.step) & (factor >= 1)
        is_short = is_accepted & (could_be_longer | (length < 0.1 * control.step))
        step = jnp.where(is_short, jnp.maximum(control.step, length * factor), length * factor)
        is_repeated = ~has_converged & jnp.isfinite(error) & (control.repeats < _MOST_REPEATS)
        step = jnp.where(has_converged, step, jnp.where(is_repeated, length, length / 4))
        is_at_rest = jnp.where(is_accepted & (length > 0), error < _AT_REST, control.is_at_rest)
        return control._replace(step=step, repeats=(control.repeats + 1) * is_repeated, is_at_rest=is_at_rest)
