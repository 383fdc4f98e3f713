"""What an assessment found, in sentences that a process engineer can act on."""

import numpy as np

from rtdjax.data.signals import end_count, inflation_of, lag_one_of, usual_spacing
from rtdjax.errors import shorten
from rtdjax.problems.problem import Problem, Series
from rtdjax.problems.space import Unknown
from rtdjax.problems.tracer_problem import TracerProblem
from rtdjax.uncertainty.assessment import Assessment
from rtdjax.uncertainty.estimates import Estimate
from rtdjax.uncertainty.noise import Noise
from rtdjax.uncertainty.noise_estimation import FEWEST_READINGS

# A parameter is practically undetermined if its error exceeds this share of its value, or of its range.
_WEAK_SIZE, _WEAK_RANGE = 0.5, 0.2
# Two estimates that correlate more than this are known mainly in combination.
_LOCKED = 0.98
# A value below this share of its error is as good as zero.
_AS_ZERO = 0.1
# Residuals below this share of the signal's range are too small to have a pattern that matters.
_SLIGHT = 1e-3
# A pattern with this share of the variation is worth a warning by itself.
_GROSS, _GROSS_FOR_TRACER = 1e-3, 0.03
# Among fewer readings, one may hold half of the misfit by chance.
_ENOUGH_FOR_WILD = 40
# Residuals of which fewer than these are worth an independent one hide no misfit that matters.
# That is by the noise model, and by their running sums, which see less of a slow wave but imagine none.
_NEARLY_WHITE, _NEARLY_WHITE_SUMS = 2.5, 2.0
# Residuals are uneven if one of so many parts of the record has this many times the usual misfit.
_PARTS, _UNEVEN = 8, 3
# Two readings seldom differ by more noise levels than this. A pulse that ends this high is cut off.
_NOISE_REACH, _CUT_OFF = 4, 0.05


def listed(names: list[str]) -> str:
    return " and ".join([", ".join(names[:-1]), names[-1]] if len(names) > 1 else names)


def diagnose(problem: Problem, assessment: Assessment) -> list[str]:
    """The gravest first: what voids the fit, what is wrong with model or record, and single parameters."""
    findings, said = assessment.findings, []
    if not assessment.optimum.converged:
        said.append(
            "The fit did not converge, so these values may not be the best and their errors do not hold. "
            "Allow more steps (--max-steps), fix or bound a parameter, or try a simpler model."
        )
    if findings.explains_nothing:
        return [
            *said,
            "The model explains no more of the outlet than it would of pure noise, so its parameters are "
            "undetermined. Check the columns, the kind of test (--input), the start and any fixed values.",
            *problem.warnings,
        ]
    if isinstance(problem, TracerProblem) and problem.warnings and _ends_are_explained(problem, assessment):
        problem = problem.withdrawing("end outlet")
    said += [*_misfit_sentences(problem, assessment), *problem.warnings]
    return said + parameter_sentences(problem, assessment)


def parameter_sentences(problem: Problem, assessment: Assessment) -> list[str]:
    findings, estimates = assessment.findings, assessment.estimates
    unknowns, said = {u.name: u for u in problem.unknowns}, []
    idle = {name for names in findings.idle.values() for name in names}
    for name, side in findings.on_bound.items():
        if name not in idle:
            said.append(_bound_sentence(unknowns[name], estimates[name], side))
    for name, others in findings.idle.items():
        if name not in findings.on_bound:
            said.append(
                f"{name} cannot be told from its bound of {round(estimates[name].value)}; try a simpler "
                "model."
            )
        if others:
            said.append(f"With {name} at that bound, {listed(others)} would have no effect: undetermined.")
    for combination in findings.combinations:
        if not combination.keys() <= idle | findings.idle.keys():
            said.append(_combination_sentence(combination))
    for name, gap in findings.between_samples.items():
        said.append(
            f"{name} is known only to within one sample ({gap:.3g}), because the curve jumps between two "
            "readings. The middle is given. Sample faster, or fix the gain."
        )
    if findings.rival:
        values = ", ".join(f"{name} = {value:.4g}" for name, value in findings.rival.items())
        whose = "The" if findings.at_rival else "Only the parameters'"
        said.append(
            f"A rival optimum fits equally well: {values}. {whose} intervals were widened to include it. "
            "Bound a parameter to rule one out, or repeat the test with a richer inlet."
        )
    return said + _weakly_determined(problem, assessment)


def _ends_are_explained(problem: TracerProblem, assessment: Assessment) -> bool:
    """Whether fit and noise account for an outlet that ends away from where it began."""
    series, residuals = problem.series[0], assessment.optimum.curvature.residuals[problem.rows]
    count, fitted = end_count(residuals), series.values + residuals / series.root_weights
    missed = abs(residuals[-count:].mean() - residuals[:count].mean())
    # After a measured pulse, nothing else would tell that the record ends too soon.
    is_cut_off = problem.test.input == "measured" and abs(fitted[-1] - fitted[0]) > _CUT_OFF * np.ptp(fitted)
    return bool(missed < _NOISE_REACH * assessment.errors.noise[0].deviation and not is_cut_off)


def _misfit_sentences(problem: Problem, assessment: Assessment) -> list[str]:
    residuals, said = assessment.optimum.curvature.residuals, []
    # A flow model on one record is also checked against a flexible one, which finds lesser misfits.
    gross, remedy = _GROSS, "another model"
    if isinstance(problem, TracerProblem):
        gross, remedy = _GROSS_FOR_TRACER, "rtdjax discover"
    for series, noise in zip(problem.series, assessment.errors.noise, strict=True):
        own, where = residuals[series.rows], f" of {series.name}" * (len(problem.series) > 1)
        share, worst = own @ own / problem.spread, int(np.argmax(np.abs(own)))
        if len(own) >= _ENOUGH_FOR_WILD and own[worst] ** 2 > own @ own / 2 and share > _GROSS:
            said.append(
                f"One reading{where}, at {series.time[worst]:.6g}, makes up most of the misfit, and pulls "
                "the estimates towards it. Check it and the start, or give --loss huber."
            )
        elif share * (1 - noise.white_share) > gross and _is_systematic(series, noise, own):
            said.append(
                f"The model's structure is probably wrong, or something else disturbs the readings: it "
                f"misses {share:.1%} of the variation{where}, so its parameters are only rough. See the "
                f"plot, and try {remedy}."
            )
        elif not noise.is_correlated and share > 1e-8 and problem.echoes_inlet(residuals):
            said.append(
                "The model's structure is probably wrong: the residuals recur after each change of the "
                "inlet, so it misses a path, such as a bypass. Try rtdjax discover."
            )
    return said


def looks_like_misfit(problem: Problem, assessment: Assessment) -> bool:
    """Of the first series. Noise is everywhere alike, and a short record cannot tell."""
    series, errors = problem.series[0], assessment.errors
    residuals = assessment.optimum.curvature.residuals[series.rows]
    if np.std(residuals / series.root_weights) < _SLIGHT * np.ptp(series.values):
        return False
    if len(residuals) < FEWEST_READINGS:
        return lag_one_of(residuals) > 0
    if errors.inflation < _NEARLY_WHITE or inflation_of(residuals) < _NEARLY_WHITE_SUMS:
        return False
    parts = [np.mean(part**2) for part in np.array_split(residuals, _PARTS)]
    is_uneven = errors.noise[0].is_correlated and max(parts) > _UNEVEN * np.median(parts)
    return bool(is_uneven) or _is_systematic(series, errors.noise[0], residuals)


def _bound_sentence(u: Unknown, estimate: Estimate, side: str) -> str:
    value, stderr = estimate[:2]
    if side not in ("lower", "upper"):
        return (
            f"{u.name} is at its bound: it has run into {side} at {value:.4g}. A simpler model may fit as "
            "well."
        )
    if value in u.declaration.limits:
        return f"{u.name} is at its {side} bound of {value:.4g}. A simpler model without it fits as well."
    if (
        side == "lower"
        and u.declaration.domain in ("positive", "rate")
        and value < _AS_ZERO * stderr < np.inf
    ):
        return (
            f"{u.name} is at its lower bound of {value:.4g}, and cannot be told from zero. A simpler model "
            "without it fits as well."
        )
    return (
        f"{u.name} is at its {side} bound of {value:.4g}, and the best value may lie beyond. "
        f"Widen it (--bound {u.name}=LOW:HIGH), or try another model."
    )


def _combination_sentence(changes: dict[str, float]) -> str:
    names, sizes = list(changes), list(changes.values())
    if len(names) == 1:
        return (
            f"{names[0]} is undetermined: it has no effect that this record can show. Fix it, or sample "
            "faster."
        )
    remedy = "Fix one of them, or use a simpler model."
    if len(names) == 2 and np.isclose(abs(sizes[0]), abs(sizes[1]), rtol=1e-3):
        kind, sign = ("sum", "+") if sizes[0] * sizes[1] < 0 else ("difference", "-")
        return f"Only the {kind} {names[0]} {sign} {names[1]} is known; each alone is undetermined. {remedy}"
    trade = listed([f"{name} by {size / sizes[0]:+.3g}" for name, size in changes.items()])
    return (
        f"{listed(names)} are undetermined, known only in combination: changing {trade} leaves the fit as "
        f"it is. {remedy}"
    )


def _weakly_determined(problem: Problem, assessment: Assessment) -> list[str]:
    def is_weak(u: Unknown, estimate: Estimate) -> bool:
        if u.is_fixed or estimate.stderr == np.inf or u.name in assessment.findings.rival:
            return False
        if (
            u.declaration.domain in ("positive", "rate")
            and assessment.findings.on_bound.get(u.name) == "lower"
        ):
            return False
        if u.declaration.is_scale:
            return estimate.stderr > _WEAK_SIZE * estimate.value
        if u.declaration.domain == "delay":
            return estimate.stderr > max(estimate.value, u.knee)
        return estimate.stderr > _WEAK_RANGE * (u.high - u.low)

    weak = [u.name for u in problem.unknowns if is_weak(u, assessment.estimates[u.name])]
    if not weak:
        return []
    covariance = assessment.errors.reported
    deviations = np.sqrt(np.maximum(np.diag(covariance.matrix), 1e-300))
    close = np.abs(covariance.matrix / deviations / deviations[:, None]) > _LOCKED
    partners = close[np.isin(covariance.names, weak)].any(axis=0) & ~np.isin(covariance.names, weak)
    names = [name for name, partner in zip(covariance.names, partners, strict=True) if partner]
    trade = f", known mainly in combination with {listed(names)}" if names else ""
    return [
        f"{listed(weak)} {'is' if len(weak) == 1 else 'are'} practically undetermined{trade}: the error is "
        "about as large as the value. Fix one, use a simpler model, or sample faster and for longer."
    ]


def _is_systematic(series: Series, noise: Noise, residuals: np.ndarray) -> bool:
    """Correlated noise is rough and everywhere. A wrong structure leaves smooth waves where the signal is."""
    if len(residuals) < 12 or np.std(residuals / series.root_weights) < _SLIGHT * np.ptp(series.values):
        return False
    changes = np.diff(residuals)
    if (
        noise.lag_one > 0.5
        and changes[1:] @ changes[:-1] > max(0.3, 3 / len(changes) ** 0.5) * changes @ changes
    ):
        return True
    waves_under_noise = 0.02 < noise.white_share < 0.8 and noise.correlation_time > 3 * usual_spacing(
        series.time
    )
    slow = noise.correlation_time > np.ptp(series.time) / 10 and noise.white_share < 0.8
    return noise.is_correlated and (waves_under_noise or slow or noise.power > 0)


def noise_sentence(name: str, noise: Noise) -> str | None:
    """What was done about noise that is not white, for the list of steps."""
    kinds = (
        ["correlated" + f" (lag one: {noise.lag_one:.2f})" * (noise.lag_one > 0.1)]
        if noise.is_correlated
        else []
    )
    kinds += (
        [f"{'larger' if noise.power > 0 else 'smaller'} where the signal is high"]
        if noise.is_level_dependent
        else []
    )
    return (
        f"The residuals of '{shorten(name, 30)}' are {' and '.join(kinds)}; the errors allow for that "
        "(--noise)."
        if kinds
        else None
    )
