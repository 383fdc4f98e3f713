"""The usual severity and the wording of each finding, by its code. Each names a cause and a remedy.

Among findings that decide a verdict, one that is listed earlier is more likely the cause of the others.
"""

WORDING: dict[str, tuple[str, str]] = {
    # Is this a tracer test of this model?
    "no_response": (
        "unusable",
        "The model explains no more of the outlet than it would of pure noise, so its parameters are "
        "undetermined. Check the columns, the kind of test (--input), the start and any fixed values.",
    ),
    "wrong_sign": (
        "unusable",
        "The fitted area has the opposite sign to the pulse, so the model follows something else in the "
        "record. Check the kind of test (--input), the start and the part used (--window).",
    ),
    "never_settles": (
        "unusable",
        "The outlet never settles: the record is too short to show where it is heading, so there is no mean "
        "residence time. A level, a total or a closed vessel has none. Check --outlet and --input, or record "
        "for far longer.",
    ),
    "impossible_moments": (
        "unusable",
        "The mean or variance is not above zero, so noise, the baseline or the start swamps the moments. "
        "Check --start and --baseline, or fit a model instead.",
    ),
    # Are the rows one whole test, with a known time zero, and was an optimum found?
    "out_of_time": (
        "doubtful",
        "The search was stopped by its budget of {budget:g} s, so these values are only the best so far. "
        "Allow more time (--budget), or go on from them as hints.",
    ),
    "step_limit": (
        "doubtful",
        "The fit is poor, and some candidates could not be solved in {steps} steps, so the best may have "
        "been missed. Raise max_steps in engine=Diffrax(...), or narrow the bounds.",
    ),
    "coarse_mesh": (
        "doubtful",
        "With {cells} cells the column's outlet may be off by {error:.1g} of its size, since a front is too "
        "sharp for them. Give more in engine=Diffrax(cells=...), or check the Péclet number and the rates.",
    ),
    "not_converged": (
        "doubtful",
        "The fit did not converge, so these values may not be the best and their errors do not hold. Allow "
        "more steps (--max-steps), fix or bound a parameter, or try a simpler model.",
    ),
    "several_tests": (
        "doubtful",
        "The log may hold {count} tests: {tests}. They were taken as one, so the mean is wrong if they are "
        "not. Choose with --test N, or fit each with --test all.{remark}",
    ),
    "time_zero_unknown": (
        "doubtful",
        "Time zero is unknown: the mean counts from {origin}, and so includes the {lead} before the curve "
        "rises. Say when the tracer went in: {choices}.",
    ),
    "time_zero_earlier": (
        "doubtful",
        "Time zero is unknown: the mean counts from {origin}, but {cause}, so it may be too short. Say when "
        "the tracer went in (--start).",
    ),
    "inlet_drift": (
        "doubtful",
        "The inlet does not return to its baseline, but moves by {change:+.3g} over the record. That was "
        "taken for a drift of the background, so a late rise of the outlet may be no tracer either. End the "
        "record before it (--window), or if tracer really comes back to the inlet, give --corrections none.",
    ),
    "age_needs_gain": (
        "doubtful",
        "The level of a decaying tracer tells its age only if the gain is known, and here the gain was "
        "fitted, to {gain:.3g}. If inlet and outlet have one unit and nothing dilutes the tracer, give "
        "--fix gain=1.",
    ),
    "cut_off": (
        "doubtful",
        "The record is too short: its tail is cut off while {inside:.0%} of the tracer is still inside by "
        "the model, so the mean rests on a tail that was not measured. Record for longer.",
    ),
    "cut_off_pulse": (
        "doubtful",
        "The tail is cut off: the {signal} does not return to its baseline, but ends at {share:.1%} of its "
        "peak and is still falling. The mean depends on the tail that is missing. {remedy}",
    ),
    "cut_off_step": (
        "doubtful",
        "The tail is cut off: the {signal} is still moving at the end, so the mean and variance are too low. "
        "Record for longer, or fit a model.",
    ),
    "not_at_baseline": (
        "doubtful",
        "The {signal} does not return to its baseline: it ends {share:.0%} of its peak away from its start, "
        "which shifts the mean. If the sensor drifted, give --drift.",
    ),
    "tail_or_background": (
        "doubtful",
        "The outlet does not return to its baseline, but stays {share:.1%} of its peak beyond it. As a shift "
        "of the background that gives a mean of {background:.4g}; as a slow tail of tracer, at least "
        "{tracer:.4g}. The interval spans both. If the sensor drifted, give --drift; if not, record "
        "for longer.",
    ),
    "late_start": (
        "doubtful",
        "The readings begin after {missed:.0%} of the tracer has left by the model, so the mean rests on a "
        "rise that was not measured. Check --start, or begin to sample sooner.",
    ),
    "unknown_baseline": (
        "doubtful",
        "The {signal} is never at rest, so its baseline of {baseline:.6g} is a guess. Give --baseline.",
    ),
    "pulse_or_washout": (
        "warning",
        "The curve only falls, as after a pulse into a stirred vessel but also in a washout. It was taken "
        "for a pulse; if the feed was switched off instead, give --input washout.",
    ),
    "spikes": (
        "warning",
        "Left out {count} lone spike(s) of the outlet, at {times}: no flow path shows in one reading only. "
        "{remedy}",
    ),
    "not_in_test": (
        "warning",
        "Left out the readings from {spans}: {cause}. If they belong to the test, give a --window.",
    ),
    "early_blip": (
        "doubtful",
        "The outlet jumps briefly at {times}, before the main response. That was taken for a short circuit; "
        "if it was a bubble, begin after it (--window).",
    ),
    "saturated": (
        "doubtful",
        "The {signal} stays at exactly {level:g} for {count} readings, as a saturated sensor would. The "
        "missing peak lowers its area and shifts the mean. {remedy}",
    ),
    "floor": (
        "warning",
        "The outlet has {count} readings at a floor of {level:g}. Taken as they stand, they raise the "
        "baseline and shorten the tail. {remedy}",
    ),
    "only_the_top": (
        "doubtful",
        "Only the top of the curve is above the limit, so the mean may be far outside its interval. If the "
        "background is known, give it, as in --fix baseline=0.",
    ),
    # Is the answer determined?
    "mean_undetermined": (
        "doubtful",
        "The record does not determine the mean residence time: its interval is {width}. Fix what you know, "
        "such as the baseline or the gain (--fix), or sample faster and for longer.",
    ),
    "decay_correction": (
        "doubtful",
        "The outlet is sampled only after the tracer has arrived, so its background is unknown and the "
        "correction for the decay may be far off. rtdjax fit with a flow model needs no such correction.",
    ),
    "decay_at_steady_flow": (
        "warning",
        "The decay is taken as at a steady flow, so it is only roughly right.",
    ),
    "at_bound": (
        "warning",
        "{name} is at its {side} bound of {value:.4g}, and the best value may lie beyond. Widen it "
        "(--bound {name}=LOW:HIGH), or try another model.",
    ),
    "at_limit": (
        "warning",
        "{name} is at its {side} bound of {value:.4g}. A simpler model without it fits as well.",
    ),
    "at_zero": (
        "warning",
        "{name} is at its lower bound of {value:.4g}, and cannot be told from zero. A simpler model without "
        "it fits as well.",
    ),
    "at_other_parameter": (
        "warning",
        "{name} is at its bound: it has run into {other} at {value:.4g}. A simpler model may fit as well.",
    ),
    "spare_branch": ("warning", "{name} cannot be told from its bound of {value}; try a simpler model."),
    "in_spare_branch": ("warning", "With {name} at that bound, {others} would have no effect: undetermined."),
    "no_effect": (
        "warning",
        "{name} is undetermined: it has no effect that this record can show. Fix it, or sample faster.",
    ),
    "only_sum_known": (
        "warning",
        "Only the {kind} {combination} is known; each alone is undetermined. Fix one of them, or use a "
        "simpler model.",
    ),
    "only_combination_known": (
        "warning",
        "{names} are undetermined, known only in combination: changing {changes} leaves the fit as it is. "
        "Fix one of them, or use a simpler model.",
    ),
    "weakly_determined": (
        "warning",
        "{names} {verb} practically undetermined{partners}: the error is about as large as the value. Fix "
        "one, use a simpler model, or sample faster and for longer.",
    ),
    "between_samples": (
        "warning",
        "{name} is known only to within one sample ({gap:.3g}), because the curve jumps between two "
        "readings. Sample faster, or fix the gain.",
    ),
    "rival_optimum": (
        "warning",
        "A rival optimum fits equally well: {values}. The intervals were widened to include it. Bound a "
        "parameter to rule one out, or repeat the test with a richer inlet.",
    ),
    "too_coarse": (
        "warning",
        "The record is too coarse for {names}: shorter than the time between samples ({gap:.3g}), so its "
        "value is only a rough one. Sample faster.",
    ),
    "open_interval": (
        "warning",
        "The data set no {side} limit on {name} within its search range: its interval is open-ended.",
    ),
    "noisy_moments": (
        "warning",
        "Noise in the tails swamps the skewness and kurtosis, so they are left out. Fit a model for them.",
    ),
    # Does the model follow the curve?
    "misfit": (
        "doubtful",
        "The model's structure is probably wrong, or something else disturbs the readings: it misses "
        "{share:.1%} of the variation{where}, so its parameters are only rough. See the plot, and try "
        "{remedy}.",
    ),
    "misfit_moves_mean": (
        "doubtful",
        "The model's structure is probably wrong: with what it misses of the curve, the mean is {mean:.4g}"
        "{unit}, {shift:+.1%} from its own. Fit without --model (rtdjax.compare) for a mean that allows for "
        "the structure.",
    ),
    "late_hump": (
        "doubtful",
        "The readings rise and fall again about {age:.3g}{unit} after the injection. That was taken for a "
        "drift, but may be a late path. Fit without --model (rtdjax.compare) for a mean that allows for "
        "both.",
    ),
    "missed_path": (
        "doubtful",
        "The model's structure is probably wrong: the residuals recur after each change of the inlet, so it "
        "misses a path, such as a bypass. Try rtdjax discover.",
    ),
    "wild_reading": (
        "doubtful",
        "One reading{where}, at {time:.6g}, makes up most of the misfit, and pulls the estimates towards it. "
        "Check it and the start, or give --loss huber.",
    ),
    # Is the answer possible?
    "exceeds_vessel": (
        "doubtful",
        "The mean residence time is {ratio:.3g} times the volume over the flow, more than the vessel can "
        "hold. The tracer is held back, or time zero, the volume, the flow or their units are wrong.",
    ),
    "porosity_above_one": (
        "doubtful",
        "The porosity is above 1: the tracer is held back, or the flow, area, length or their units are "
        "wrong.",
    ),
    # The rest.
    "units_of_area": (
        "warning",
        "The areas and the porosity take the flow's unit of volume for the cube of the unit of length. Give "
        'both their units, as in --length "30 cm" and --flow "2 mL/min".',
    ),
    "porosity_needs_flow": (
        "warning",
        "The porosity needs the flow too. Give --flow, or the --mass of a pulse.",
    ),
    "weights_held": (
        "warning",
        "The weights of {names} were held, and not trained. To train them, declare the field as "
        "rtdjax.trainable().",
    ),
    "flows_undetermined": (
        "doubtful",
        "The probes cannot determine the flow of {names}. Fix a flow or a volume, let streams share one, or "
        "add a probe; rtdjax.design(fit) says where one helps most.",
    ),
    "probe_gain": (
        "warning",
        "{name} was fitted, to {value:.3g}, since that probe reads more or less than the plant can give. "
        "Check its calibration, the dose and the given flows and volumes, or give --fix gain=1.",
    ),
    "probe_drift": (
        "warning",
        "{name} was fitted, to {value:.3g} per unit of time, since that probe moves steadily away from the "
        "plant. If that may be a slow zone, add a unit for it, and give --fix drift=0.",
    ),
    "outside_conditions": (
        "doubtful",
        "{name} = {value:g} lies outside the tested range of {low:g} to {high:g}, so this rests on the form "
        "of the ties, and its errors do not allow for that. Test nearer to it.",
    ),
    "scaled_by_flow": (
        "doubtful",
        "The records have a flow, so their times were scaled to the reference flow of {reference:.4g}. But "
        "{tied} is also tied to {condition}, which goes with the flow, so the flow may count twice. If it "
        "does, give the records no flow.",
    ),
    "hidden_units": (
        "warning",
        "This plant has units without a probe. Other ways to join them may fit as well, so check it against "
        "the drawing of the real one, or add a probe.",
    ),
    "sharp_loop": (
        "doubtful",
        "Tracer goes round a loop of the plant many times and is hardly mixed, so the response to a step may "
        "be off by up to {error:.1g}. Give a unit in that loop more mixing, or use engine='diffrax'.",
    ),
    "search_stopped": ("warning", "The search {how} at {size} parameter(s); these are the best so far."),
    "largest_network": (
        "warning",
        "The best network is as large as was allowed, so a larger one may be better (--size).",
    ),
    "chains_not_mixed": (
        "doubtful",
        "The chains have not mixed for {names}: R-hat is up to {r_hat:.3f}, and the draws are worth as few "
        "as {effective:.0f} independent ones. Take more draws, or give these parameters priors or bounds.",
    ),
    "divergent_draws": (
        "doubtful",
        "{share:.1%} of the draws diverged, so the chains have not mixed where the posterior bends sharply, "
        "as at a jump of the curve. Fix or bound the parameter concerned, or use rtdjax.profile.",
    ),
    "not_judged": (
        "doubtful",
        "This result was saved by a release that gave no verdict. Fit the record again for one.",
    ),
}
