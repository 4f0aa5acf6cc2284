"""The words of the warnings, grouped by what they are about. Call an entry with its fields to get its Note.

Several entries may share a code. Every code is explained in docs/warnings.md.
"""

from .notes import Wording

# Surrogates

UNEVEN_ERROR = Wording(
    "uneven_error",
    "{cause}, so Q² may be anywhere from {low:.3f} to {high:.4f}. The surrogate is least sure where the runs are "
    "sparse or the output is abrupt.",
)
FEW_RUNS = Wording(
    "few_runs", "Too few runs ({n}) to validate a surrogate, so do not rely on these figures. Make about {advised}."
)
CONSTANT_OUTPUT = Wording(
    "constant_output", "All {count} runs gave the same output. Check that the inputs reach the simulator."
)
POOR_SURROGATE = Wording(
    "poor_surrogate",
    "The surrogate is poor (Q² = {q2:.2f} on unseen runs): go by the intervals, not the estimates. {advice}",
)
NOISY_OUTPUT = Wording(
    "noisy_output",
    "About {percent:.2g} % of the output's variance is noise. The distribution includes it; the inputs' shares are "
    "of the rest.",
)
NUMERICAL_ERROR = Wording(
    "numerical_error",
    "About {percent:.2g} % of the runs' variance is their numerical error. The surrogate smooths it away, so it is in "
    "the intervals but not in the distribution.",
)
SUSPECT_RUNS = Wording(
    "suspect_runs",
    "{count} run(s) contradict the others: {listed}. They may be glitches, or the first sign of another regime, so the "
    "estimates leave them out and the intervals span both readings. To settle it, give the design a budget, or look at "
    "those runs and list each under [design], in failed or in trusted (in Python, remove it or pass trusted to fit).",
)
GLITCHES = Wording(
    "suspect_runs",
    "{count} run(s) were left out as glitches, since they hold an error code or an impossible value, or the runs next "
    "to them contradict them: {listed}.",
)
COARSE_GLITCHES = Wording(
    "suspect_runs", "{count} coarse run(s) contradict the others, and were left out: {listed}. The fine runs decide."
)
POOR_CURVE_SURROGATE = Wording(
    "poor_surrogate",
    "The surrogate is poor (Q² = {q2:.2f} on unseen curves): go by the intervals, not the estimates. Add runs.",
)
GRADIENTS_UNHELPFUL = Wording(
    "gradients_unhelpful",
    "The derivatives do not improve on what the values alone predict. Check that each goes with the right input, "
    "sign and unit.",
)
GRADIENTS_CONTRADICTED = Wording(
    "gradients_contradicted",
    "The derivatives in {count} input(s) contradict the values, and were set aside. Check their sign and unit; the "
    "factors that fit best are: {listed}.",
)
COARSE_RUNS_IGNORED = Wording(
    "coarse_runs_ignored",
    "The coarse runs do not help to predict the fine ones, so the surrogate rests on the fine runs. Check that both "
    "codes model the same thing.",
)
CANDIDATE_FAILED = Wording("candidate_failed", "{name} could not be fitted: {why}")
POOR_BEST_MODEL = Wording("poor_surrogate", "Even the best model is poor (Q² below {limit}).")

# Laws from measurements

CHAINS_NOT_CONVERGED = Wording(
    "chains_not_converged", "The chains have not converged (R̂ up to {r_hat:.2f}). Use method='bootstrap'."
)
FEW_MEASUREMENTS = Wording(
    "few_measurements", "{count} measurements say little about the family, and nothing about its tails."
)
CENSORED_TAIL = Wording(
    "censored_tail",
    "{count} measurements are only known to lie {side} a bound, so that tail rests on the family's shape.",
)
ROUNDED_MEASUREMENTS = Wording(
    "rounded_measurements",
    "The measurements have ties, and are taken as rounded to {step:g}. If they are exact, set resolution to 0; if "
    "they are counts, use poisson or empirical.",
)
TIED_MEASUREMENTS = Wording(
    "tied_measurements",
    "The {count} measurements have many ties ({distinct} distinct values). If they are rounded, give their "
    "resolution; if they are counts, use poisson or empirical.",
)
LAW_REJECTED = Wording("law_rejected", "The data reject even the {best} law (p = {p_value:.3f}). Consider kde.")
RIVAL_LAWS = Wording("rival_laws", "The data cannot tell {best} from {listed}, whose tails differ.")
BOUNDED_LAW = Wording(
    "bounded_law", "A uniform law allows nothing beyond its bounds. Keep it only if such bounds are physical."
)

# Any model in an analysis

UNVARIED_INPUTS = Wording(
    "unvaried_inputs",
    "The runs never vary {constant}, so no figure or interval allows for that effect. Add runs that do.",
)
UNVALIDATED_ERROR = Wording(
    "unvalidated_error",
    "The intervals include the error that this regressor claims, which has not been checked on held-out runs.",
)
SURROGATE_ERROR_LEFT_OUT = Wording(
    "surrogate_error_left_out",
    "The intervals cover the sampling only and leave out this regressor's own error, which may be far larger. One "
    "that offers predict(X, return_std=True) has it included.",
)
CRASH_GAP = Wording(
    "unknown_region",
    "The runs gave no value in a region that holds up to {percent:.2g} % of the distribution. The estimates fill it "
    "from the other runs. The intervals allow for any value there that is within the output's predicted range, and "
    "for none beyond it. Mend those runs, or truncate the laws, to narrow them.",
)
CENSORING_GAP = Wording(
    "censored_output",
    "In up to {percent:.2g} % of the distribution the curve ends before its event, whose time is then only known to be "
    "later. The intervals that depend on that time are open on one side. Let the solver run for longer.",
)
UNSEEN_LEVELS = Wording(
    "unvaried_inputs", "No run has {name} = {listed}, so what it gives is a guess. Add runs that do."
)
EXTRAPOLATION = Wording(
    "extrapolation",
    "Over 5 % of the points lie far outside the design, where the surrogate extrapolates and its intervals may not "
    "hold. Add runs drawn from these laws.",
)

# Distributions: moments and quantiles

QUANTILE_CONTRADICTED = Wording(
    "quantile_contradicted",
    "The surrogate put the {level} quantile at {estimate:.4g}, but the failure analysis shows that it is on the "
    "other side of {threshold:.4g}. It is given as that value, which is only a bound. Add runs.",
)
PRECISION_NOT_REACHED = Wording(
    "precision_not_reached",
    "The precision {precision:g} was not reached in {n} points. Allow more with n. A mean near 0 never reaches it.",
)
OUTPUT_LIMIT = Wording(
    "output_limit",
    "Several runs give {limit:g} and none goes beyond it, but the surrogate's {level} quantile does. If the output "
    "stops there, that quantile is {limit:g}: state it in bounds.",
)
FEW_POINTS_FOR_QUANTILE = Wording(
    "few_points", "{n} points are too few for the {level} quantile. Ask for more with n, or use extreme_quantile."
)
QUANTILE_BEYOND_RUNS = Wording(
    "quantile_beyond_runs",
    "The {level} quantile lies far beyond the runs. Check it with a failure analysis at that value.",
)
MOMENTS_UNDEFINED = Wording(
    "moments_undefined",
    "The mean and variance do not settle: the tails are so heavy that they may not exist, as when a denominator can "
    "reach zero. Use the quantiles instead.",
)
EXTRAPOLATED_TAILS = Wording("extrapolation", "Those tails may be the surrogate's own extrapolation: add runs.")
HEAVY_TAILS = Wording(
    "heavy_tails",
    "A few extreme points dominate, so the mean and variance do not settle well and their intervals may not hold. "
    "Prefer the quantiles.",
)
CONSTANT_SAMPLE = Wording(
    "constant_output",
    "All {n} points gave the same output. The intervals say nothing of values rarer than {rarity:.1g}.",
)
FORMULA_USED = Wording("formula_used", "These figures come from the formula itself, not from a surrogate.")

# Distributions: Taylor's expansion

FLAT_AT_MEANS = Wording(
    "flat_at_means", "No input moves the output at the means, so the expansion says nothing. Use propagate."
)
FEW_DIGITS = Wording(
    "few_digits", "The output has too few digits for accurate derivatives. Make the solver print more."
)
CRASHES_IN_TAYLOR_CHECK = Wording(
    "crashed_runs", "{crashed} of the {count} Monte Carlo points that check the expansion gave no value."
)
TAYLOR_MOMENTS_OFF = Wording(
    "too_nonlinear",
    "Monte Carlo disagrees with Taylor's expansion: it gives a mean of {sampled_mean:.4g} and a standard deviation "
    "of {sampled_std:.4g}, against {mean:.4g} and {std:.4g}. {cure}",
)
TAYLOR_VALUES_OFF = Wording(
    "too_nonlinear",
    "Monte Carlo disagrees with Taylor's expansion: at {count} points the expansion is off by {error:.3g}. {cure}",
)
TAYLOR_CURVATURE = Wording(
    "too_nonlinear",
    "Monte Carlo would disagree: curvature alone moves the mean by {bend:.3g}. Use order=2, or propagate.",
)

# Sensitivity

FAR_FROM_LINEAR = Wording(
    "too_nonlinear",
    "The output is far from linear, so inputs that act through curvature or interaction may be missed. Use sobol.",
)
SELECTED_ON_SAME_RUNS = Wording(
    "selected_on_same_runs",
    "The coefficients are those of inputs selected on these same runs, so their intervals are optimistic.",
)
SHARES_UNDEFINED = Wording("shares_undefined", "The output does not vary, so its shares of variance are undefined.")
HEAVY_TAILED_SHARES = Wording(
    "heavy_tails", "A few extreme points dominate the variance, which may not exist. Do not rely on these shares."
)
FEW_POINTS_FOR_SHARES = Wording(
    "few_points",
    "The sample is so small that a share may be off by {error:.2f} or more. Ask for more points, as with n = "
    "{larger} (in a study file, under [sensitivity]).",
)
VARIANCE_UNSETTLED = Wording(
    "shares_undefined",
    "The variance does not settle, so it cannot be shared among the inputs. No sensitivity is given.",
)
SHAPLEY_INSTEAD = Wording("shapley_instead", "{why} Shapley effects are given instead.")

# Analyses of a sample

FAR_EXTRAPOLATION = Wording(
    "far_extrapolation",
    "This extrapolates {factor:.0f} times beyond the sample, and assumes that the tail keeps its shape.",
)
POOR_TAIL_FIT = Wording(
    "poor_tail_fit", "The tail fits badly, perhaps because of ties or a hard limit. Do not rely on this figure."
)
OPEN_INTERVAL = Wording("few_points", "{n} runs leave the interval open; closing it takes {needed}.")
PERCENTILE_INTERVAL = Wording(
    "percentile_interval",
    "The statistic takes too few values for the BCa correction, so this is the percentile interval.",
)
BOOTSTRAP_FAILS = Wording(
    "bootstrap_fails", "No resample lies beyond the estimate: the bootstrap fails for extremes and constant samples."
)
SMALL_BOOTSTRAP = Wording("few_points", "With {count} values a bootstrap interval tends to be too narrow.")
CRASHES_BEYOND_THE_BOUND = Wording("crashed_runs", "{crashed} crashed run(s) were counted as beyond the bound.")
VALUES_OF_A_SURROGATE = Wording(
    "surrogate_error_left_out", "The values are the surrogate's, and the interval leaves out its error."
)
CRASHES_LEFT_OUT = Wording(
    "crashed_runs", "{count} of the {total} runs failed and are left out, which may bias this figure."
)

# What scarce measurements do to the answers

FEW_FOR_JOINT_DENSITY = Wording(
    "few_measurements",
    "{n} measurements are few for a joint density of {d} inputs. If they are independent, use density='independent'.",
)
EVENT_BEYOND_DATA = Wording(
    "event_beyond_data",
    "The event is rarer than the data can show, so this probability mostly reflects the kernel's tails.",
)
LAWS_NOT_WIDENED = Wording(
    "laws_not_widened",
    "For a curve or a system the intervals take the laws as exact, though they come from few measurements. An output "
    "that is one number allows for that.",
)
LAWS_TAKEN_AS_EXACT = Wording(
    "laws_taken_as_exact",
    "The failure probability's own interval takes the fitted laws as exact. The summary, and data_uncertainty in "
    "results.json, have the wider one.",
)
UNDEFINED_UNDER_SOME_LAWS = Wording(
    "undefined_under_some_laws",
    "Under some plausible laws the output is undefined; those are left out. Truncate the laws.",
)
WIDE_FOR_FEW_MEASUREMENTS = Wording(
    "few_measurements",
    "With so few measurements behind the input laws, the {label} could be as high as {highest}. More tests would "
    "narrow it; more runs would not.",
)

# Failure probabilities: any method

COARSE_CODE_NOT_RUN = Wording(
    "coarse_runs_ignored",
    "The given surrogate takes the place of learning, so the cheaper code was not run. Leave one of them out.",
)
NOISE_LEFT_OUT = Wording(
    "noise_left_out",
    "The method {method} leaves the simulator's noise out, so its probability may be far too low. Use the default.",
)
PROBABILITY_OF_SURROGATE = Wording(
    "surrogate_error_left_out", "This is the probability for the surrogate itself: the interval leaves out its error."
)
ROUGH_POSTERIOR_TAIL = Wording(
    "rough_posterior_law",
    "The posterior's joint law may misplace {misplaced:.1g} of its mass. If failure hinges on the calibrated "
    "parameters, a probability this small may be off severalfold, which the interval does not show.",
)

# Failure probabilities: FORM, SORM, and sampling without a surrogate

DESIGN_POINT_NOT_FOUND = Wording(
    "design_point_not_found", "The search for the design point did not converge; do not rely on this figure."
)
NO_INTERVAL = Wording(
    "no_interval",
    "{method} is an approximation whose error is unknown, so it has no interval. It assumes a single failure region; "
    "others would make the probability larger.",
)
SORM_NOT_APPLICABLE = Wording(
    "sorm_not_applicable",
    "The limit state curves too much towards the origin for SORM, so this is FORM's figure, probably too small.",
)
ONE_REGION_ASSUMED = Wording(
    "one_region_assumed",
    "The draws surround the design point. It assumes a single failure region; others would make the probability "
    "larger.",
)
NO_RUN_FAILED = Wording("upper_bound_only", "No run failed, so the result is only an upper bound.")
PROPOSAL_MISSED = Wording(
    "proposal_missed",
    "No draw failed, which bounds nothing: the proposal may miss the failure region. Move or widen it.",
)
FEW_FAILING_RUNS = Wording(
    "imprecise_probability",
    "The estimate rests on about {size:.0f} failing run(s). Raise the budget, or use method='defensive'.",
)
ESTIMATE_CAPPED = Wording("estimate_capped", "The weighted draws gave {estimate:.3g}, reported as 1.")
NARROW_PROPOSAL = Wording(
    "narrow_proposal", "The proposal does not cover all values of {listed}; failures outside it are not counted."
)
NO_SUBSET_FAILED = Wording(
    "upper_bound_only", "No run failed, so the result is only a rough upper bound. Raise the budget to go deeper."
)
SUBSET_FOLLOWS_SLOPE = Wording(
    "subset_follows_slope",
    "Subset simulation follows the output's slope. A failure mode that no slope leads to, as behind a jump, can be "
    "missed, and the interval does not allow for that.",
)
IMPRECISE_SUBSET = Wording(
    "imprecise_probability",
    "The coefficient of variation is {percent:.0f} %, so even the interval is rough. Raise the budget.",
)

# Expectations

CRASHES_IN_EXPECTATION = Wording(
    "crashed_runs",
    "{count} of {total} draws crashed and were given the surrogate's value, so the estimate may be biased.",
)
NEGATIVE_OUTPUTS = Wording(
    "negative_outputs", "Some outputs are negative. The estimate is still unbiased, but the density is made for h ≥ 0."
)
CONSTANT_EXPECTATION = Wording(
    "constant_output", "Every run gave the same output, so the interval says nothing about regions that no run reached."
)

# Failure probabilities: with a surrogate of the limit state

CONTROL_VARIATE_DROPPED = Wording(
    "control_variate_dropped", "The surrogate misjudged so many draws that it was not used as a control variate."
)
LIKELY_EVENT_CAPPED = Wording(
    "estimate_capped",
    "The weighted draws gave {estimate:.3g}, reported as 1. Use method='monte_carlo' for so likely an event.",
)
SAFE_OUTLIERS = Wording(
    "suspect_runs", "{count} safe run(s) contradict all the others, and the surrogate left them out: {values}."
)
NOISY_FAILURE = Wording(
    "noisy_output",
    "The simulator is stochastic. This is the probability that one run fails, over its noise and the inputs.",
)
SECOND_FAILURE_MODE = Wording(
    "second_failure_mode",
    "{jumps} run(s) fell far on the other side from what their neighbours suggest: the output has a jump or a second "
    "failure mode, which may be larger than the interval allows. Make each mode an output of its own, or raise the "
    "budget.",
)
POOR_LIMIT_STATE = Wording(
    "poor_limit_state",
    "The surrogate of the limit state is poor (Q² = {q2:.2f}) and may have missed a region. Check it with subset "
    "simulation (method='subset'), which needs thousands of runs but no surrogate.",
)
THIN_EXPLORATION = Wording(
    "thin_exploration",
    "Only {explored} runs explored these {d} inputs, so a separate failure region may have been missed. Unless there "
    "is only one way to fail, raise the budget to {budget} or more.",
)
NO_DRAW_FAILED = Wording(
    "upper_bound_only",
    "No draw failed, so the result is only an upper bound, which holds whatever the surrogate says. {earlier}The "
    "surrogate alone gives {guess:.2g}.",
)
CERTAIN_FAILURE = Wording(
    "certain_failure", "Failure looks certain. Check the threshold, and whether it should be above or below."
)
SURROGATE_CONTRADICTED = Wording(
    "surrogate_contradicted",
    "The draws contradict the surrogate, which alone gives {guess:.2g}: it has missed or misplaced a failure region. "
    "Run again with a larger budget, starting from these runs, so that it can learn.",
)
IMPRECISE_PROBABILITY = Wording(
    "imprecise_probability", "The coefficient of variation is still {percent:.0f} %. Raise the budget."
)
UNCHECKED_PROBABILITY = Wording(
    "unchecked_probability",
    "This is the surrogate's estimate with its posterior interval. No run of the simulator has checked it.",
)
NO_FAILING_RUN = Wording(
    "no_failing_run", "No run fails, so the estimate is an extrapolation. Make runs near the threshold."
)
SURROGATE_SEES_NO_FAILURE = Wording(
    "upper_bound_only", "The surrogate sees no failure; the bound assumes that the runs were drawn from the input laws."
)
POOR_UNCHECKED_SURROGATE = Wording(
    "poor_limit_state", "The surrogate is poor (Q² = {q2:.2f}), so do not rely on this figure. Add runs."
)

# Failure probabilities: runs that are unusable, crashed or censored

IMPOSSIBLE_RUNS = Wording(
    "impossible_runs", "{count} earlier run(s) lie where the input laws cannot go, and were not used."
)
CRASHED_RUNS = Wording(
    "crashed_runs",
    "{crashed} of {total} runs crashed. The probability is about {safe:.3g} if every crash is safe and {failing:.3g} "
    "if every crash is a failure{beyond}. The estimate counts them as failures and the interval spans both; mend "
    "the crashes to narrow it.",
)
UNDECIDED_RUNS = Wording(
    "censored_output",
    "Some runs crashed or ended before their event, too soon to tell on which side of the threshold they lie. The "
    "probability is about {safe:.3g} if all of those are safe and {failing:.3g} if all fail. The estimate counts them "
    "as failures and the interval spans both; let the solver run for longer to narrow it.",
)

# Calibration

MODEL_MISMATCH = Wording(
    "model_mismatch",
    "The model cannot match the measurements: {reason}. The posterior is then too narrow and may be wrong. Check the "
    "noise and the priors{cure}.",
)
PARAMETER_NOT_LEARNT = Wording(
    "parameter_not_learnt", "The measurements say next to nothing of {name}: its posterior is its prior."
)
AT_PRIOR_BOUND = Wording(
    "at_prior_bound",
    "The posterior of {name} presses on {where}. Widen the prior, or look for what else the model lacks.",
)
ONLY_A_COMBINATION = Wording(
    "only_a_combination",
    "The measurements fix only a combination of {listed}{others}, not each one: their intervals come from the "
    "priors. Use the joint posterior, not the means.",
)
SCATTER_NOT_GAUSSIAN = Wording(
    "scatter_not_gaussian",
    "The scatter that {names} give(s) the experiments is far from Gaussian, but only its mean and variance are used, "
    "so the intervals are approximate. If you know those inputs' values, give them as conditions.",
)
ROUGH_POSTERIOR_LAW = Wording(
    "rough_posterior_law",
    "The posterior is too thin and curved for its joint law, which misplaces {percent:.0f} % of the mass. The draws "
    "are right; analyses that use the law will find too wide a spread. Make the combination that the measurements "
    "fix a parameter of its own.",
)
POSTERIOR_BEYOND_RUNS = Wording(
    "extrapolation",
    "The experiments or the posterior lie far outside the runs, in {listed}, so do not rely on this posterior or on "
    "what follows from it. Add runs there.",
)
EMULATOR_ERROR = Wording(
    "emulator_error",
    "The emulator's error makes up to {percent:.0f} % of the posterior's width. More runs would narrow it, and may "
    "move it beyond these intervals.",
)
LOCAL_POSTERIOR = Wording(
    "local_posterior",
    "The simulator could not be emulated over the whole of the priors, so this is the posterior around the best fit "
    "that was found. Another mode would be missed: narrow the priors if you can.",
)
CRASHES_IN_CALIBRATION = Wording(
    "crashed_runs", "{crashed} of {total} runs crashed. The emulator fills their place from the others."
)
WILD_MEASUREMENTS = Wording(
    "wild_measurements",
    "{count} reading(s) contradict the others, and were left out: {listed}. To keep them, set keep_wild.",
)
EXTREMES_LEFT_OUT = Wording(
    "extremes_left_out",
    "{count} of the readings that were left out are the most extreme of {name}, as far as {farthest:.6g}. If they are "
    "real, the calibrated model understates such events: set keep_wild.",
)
ONE_SIDED_MISFITS = Wording(
    "model_mismatch",
    "The model misses some readings of {name} by far more than the noise: {above} lie above it and {below} below. They "
    "are too one-sided, too close together or too many to be slips, so they are the model's error, and were kept. Do "
    "not trust it for such events.{cure}",
)
SUSPECTS_AFAR = Wording(
    "suspect_runs",
    "{count} run(s) contradict the others, and the emulator leaves them out: {listed}. They are shown to be glitches, "
    "or lie far from both the posterior and the measurements.",
)
SUSPECTS_IN_CALIBRATION = Wording(
    "suspect_runs",
    "{count} run(s) contradict the others: {listed}. The posterior leaves them out, and the parameters' intervals span "
    "both readings. If they are true, {other}. To settle it, raise the budget, or list each under [design], in failed "
    "or in trusted.",
)
RESIDUALS_TREND = Wording(
    "model_mismatch",
    "The residuals of {name} follow a trend instead of scattering. They are taken as correlated noise, but may be "
    "the model's error: allow for that with discrepancy.",
)
NOISE_CONTRADICTED = Wording(
    "noise_contradicted",
    "The residuals of {name} contradict its stated noise, so the intervals may not hold. They suggest "
    "{suggestion}{wild}. Leave noise out to have it inferred.",
)
SCATTER_TAKEN_FOR_NOISE = Wording(
    "scatter_taken_for_noise",
    "The scatter between the experiments is taken for noise, so the posterior is that of their average. If the "
    "specimens themselves differ, a new one is far less certain than this: list the parameter in scatter.",
)

# Adaptive designs

FAILED_RUNS = Wording(
    "failed_runs", "{crashed} of {total} runs failed. The surrogate fills that gap from the other runs."
)
SAMPLE_LIMITS_PRECISION = Wording(
    "few_points",
    "The runs allow the precision that was asked, but the sample of the {sections} is too small for it. Remove that "
    "section's n: its points cost no run.",
)

# Optimisation

UNCHECKED_DESIGN = Wording(
    "unchecked_probability",
    "No run of the simulator has checked this design: its probabilities are the surrogate's word alone.",
)
NO_SAFE_DESIGN = Wording("no_safe_design", "No design meets the constraints. Widen the choices, or relax a target.")
DESIGN_UNCONFIRMED = Wording(
    "design_unconfirmed",
    "A checked probability's interval reaches above its target, so do not use this design. Raise the budget.",
)
CRASHES_EXCEED_TARGET = Wording(
    "design_unconfirmed",
    "Runs that crash or cannot tell may be failures, and at this design they may be commoner than the target allows. "
    "Do not use it before they are mended, or the laws are truncated to where the solver works.",
)
FAILED_RUNS_IN_SEARCH = Wording(
    "failed_runs", "{crashed} runs failed in all. The search avoids the designs at which the solver seems to fail."
)
SAFE_ONLY_IF_FITTED = Wording(
    "design_unconfirmed",
    "This design meets its targets if the fitted input laws are exact, but they rest on few measurements. Measure "
    "more, or state laws that you know to be on the safe side.",
)

# Files and tables

ENCODING_GUESSED = Wording(
    "encoding_guessed",
    "{source} is not UTF-8, and was read as Windows-1252, as in '{sample}'. If that is wrong: {cure}{where}.",
)
TEXT_SKIPPED = Wording("rows_skipped", "{source}: {count} line(s) of other text were skipped, from row {number}.")
MESSAGE_AMONG_ROWS = Wording(
    "odd_rows", "{source}: the text above row {row} is taken for a message, and the rows under it are read as data."
)
ANOTHER_TABLE_SKIPPED = Wording(
    "cells_skipped",
    "{source}: the text above row {row} is taken for another table's titles, and its rows are not read.",
)
UNITS_ROW_GUESSED = Wording(
    "units_row_guessed", "{source}: row {number} holds no numbers, and was taken for the columns' units."
)
COLUMNS_NOT_READ = Wording(
    "columns_left_out", "{source}: these columns are text or have no name, and were not read: {left_out}."
)
UNIT_DIFFERS = Wording(
    "unit_differs",
    "{source}: column {name} is in {written}, but the study's unit is {expected}. Nothing was converted.",
)
UNCOMPUTED_FORMULAS = Wording(
    "uncomputed_formulas", "{source}: column '{title}' holds formulas with no saved value, and is not used. {cure}"
)
ODD_ROWS = Wording(
    "odd_rows",
    "{source}: row {listed} is labelled unlike the others or looks like a statistic of them, and is read as data. If "
    "it is a total or a mean, remove it.",
)
SUMMARY_ROWS = Wording(
    "summary_rows", "{source}: {count} row(s) hold totals, means or the like, and are left out: row {listed}."
)
NO_DATA_IN_TABLE = Wording(
    "no_data",
    "{source}: {count} cell(s) under '{title}' mark a missing value ({marks}), from row {row}, and are left out. If "
    "they are true values, set no_data = [].",
)

# Simulators and their outputs

NO_DATA_IN_CURVES = Wording(
    "no_data",
    "In {count} run(s), {name} has no value in places ({codes}; {listed}). The curve is drawn straight across those "
    "gaps, so its figures there are a guess. If they are true values, give {name} the key no_data = [].",
)
NO_DATA_IN_COLUMN = Wording("no_data", "{count} value(s) mark missing data ({codes}), and are left out of the {how}.")
ROWS_THAT_START_WITH_A_WORD = Wording(
    "summary_rows", "{source}: {count} row(s) that start with a word are left out: row {number} ('{label}')."
)
ROW_READ_AS_DATA = Wording(
    "odd_rows", "{source}: row {number} ('{label}') starts with a word, unlike most, and is read as data."
)
NOT_READ_AGAIN = Wording(
    "not_read_again",
    "An earlier release could take the wrong time, component or node from this format of mesh file. The folders of "
    "{count} runs are gone ({listed}), so they keep its values. Make one of them again in a new results folder, and "
    "compare.",
)
TABLE_CHOSEN = Wording(
    "table_chosen",
    "{source} has this column under different headings, and step {step} is under '{heading}'. To be sure of the same "
    'table in every run, name it with under = "...".',
)
PADDED_COLUMN = Wording(
    "cells_skipped",
    "{source}: column '{title}' has a value in {count} of its {total} rows. The others are taken as padding.",
)
COARSE_FORMAT = Wording("coarse_format", "{place} keeps too few digits to follow its input. Give it a finer format.")
OVERLONG_FORMAT = Wording(
    "overlong_numbers",
    "{place} takes over {longest} characters, of which CalculiX and Abaqus read only the first {longest}. Leave the "
    "format out, or give it fewer digits.",
)
COARSE_GRID = Wording(
    "coarse_grid",
    "Putting {name} on {count} common positions changes it by {percent:.0f} % of the spread between runs. Give it a "
    "finer grid.",
)
OWN_ENDS = Wording(
    "own_ends",
    "The curves of {name} end at different positions, from {first:.6g} to {last:.6g}, and every run is taken as good. "
    "Confirm that with own_end = true; if the shorter runs went wrong, write own_end = false.",
)
CURVES_CUT = Wording(
    "curves_cut",
    "{name} is analysed up to {end:.6g}, which the design's complete runs all reach; some go on to {last:.6g}. "
    "Numbers derived from it use each whole curve.",
)
CENSORED_OUTPUT = Wording(
    "censored_output",
    "In {count} of {total} runs {source} never reaches {level:g} ({listed}). They are good runs, censored at the "
    "curve's end: their time is only known to be later, so the intervals that depend on it are open. Let the "
    "solver run for longer.",
)
MIXED_STARTS = Wording(
    "mixed_starts",
    "{source} starts above {level:g} in {above} run(s) and below it in {below}, so crosses times a fall in some and a "
    "rise in others. Write falls_below or rises_above, which give the start for a curve that begins beyond the level.",
)
UNIT_DIFFERS_IN_FILE = Wording(
    "unit_differs", "the file gives it in {unit}, but the study's unit is {expected}. Nothing was converted."
)
KILLED_RUNS = Wording(
    "killed_runs",
    "{count} run(s) that count as failed were killed from outside ({listed}), which says nothing about their inputs. "
    "Make them again with --retry-failed.",
)
AMBIGUOUS_PATTERN = Wording(
    "ambiguous_pattern",
    'The pattern of {name} finds {count} different values; the last is used. Confirm with match = "last" or "first".',
)
OVERLONG_NUMBERS_IN_OLD_RUNS = Wording(
    "overlong_numbers",
    "{count} run(s) made by release 1.0.0 were given numbers of over 20 characters, such as run {number} ({field}). "
    "CalculiX, Abaqus and others read only 20 and lose the exponent. If your solver does, those runs and every figure "
    "here are wrong: run the study in another results folder.",
)
GRADIENTS_MISSING = Wording(
    "gradients_missing",
    "{count} derivative(s) of {name} could not be read, and are done without. In run {number}, for {x}: {why}.",
)
CURVES_LEFT_OUT = Wording(
    "curves_left_out", "{count} run(s) count as failed ({listed}). In the first, for {name}, {fault}.{cure}"
)
MESH_INTERPOLATED = Wording(
    "mesh_interpolated",
    "{count} run(s) have {name} on another mesh, and were interpolated on to one of {size} values. Carried there and "
    "back, a field changes by {change} of the spread between runs.{outside} Numbers derived from it use each run's own "
    "mesh.",
)

# The commands predict and fit

LEVELS_AVERAGED = Wording(
    "levels_averaged",
    "{source} has no column {listed}, so each prediction is the mean over the levels, and its interval spans them all.",
)
POINTS_FAR_OUTSIDE = Wording(
    "extrapolation",
    "{count} point(s) lie far outside the design, from row {row}: their predictions and intervals cannot be trusted.",
)
TAKEN_AS_CATEGORIES = Wording(
    "taken_as_categories", "These columns of text are taken as categories: {listed}. --input chooses the inputs."
)
COLUMNS_NOT_FITTED = Wording(
    "columns_left_out",
    "These columns are free text, row numbers or other curves, and are not used: {listed}. --input chooses the inputs.",
)
TABLE_FROM_A_STUDY = Wording(
    "another_output", "{source} comes from a study: if some of {listed} are outputs, use --input."
)
COLUMN_LIKE_AN_OUTPUT = Wording(
    "another_output",
    "Column {name} follows from the other inputs, so it looks like another output. If it is one, choose the inputs "
    "with --input, or add it with --output.",
)

# Studies: the study file

LIGHT_TAILS_OF_INPUT = Wording(
    "light_tails", "Input {name}: its {law} law knows nothing beyond the measurements, so tails are too light."
)
ROUNDING_IGNORED = Wording(
    "rounding_ignored",
    "The measurements of {listed} look rounded, but this folder was begun with them taken as exact, which can give a "
    "wrong law. To correct it, at the cost of new runs, state their step with the key resolution; to keep it, set "
    "resolution = 0.",
)
UNLISTED_FILE = Wording(
    "unlisted_file",
    "The command names {word}, which will not be in the run's folder. If it is an input, list it in templates or "
    "files.",
)
UNUSED_INPUTS = Wording(
    "unused_inputs", "No template or argument uses {listed}, so the simulator cannot see them vary."
)
NO_SIMULATOR = Wording(
    "no_simulator", "The design asks for {runs} runs, but there is no simulator: only the table's {have} are used."
)
NO_ENCRYPTION = Wording(
    "no_encryption", "The cluster runs without TLS, so anyone who can reach it can run code as you."
)
DIFFERENCES_OF_NOISE = Wording(
    "differences_of_noise",
    "The {label} takes differences between nearby runs, but each run has its own seed, so it will measure the noise "
    "and cannot be trusted. Remove it, or fix the solver's seed.",
)

# Studies: tables of runs that were made elsewhere

REMARKS_LEFT_OUT = Wording("columns_left_out", "{source}: the text in {listed} is no input or output, and is not used.")
UNKNOWN_STATUS = Wording(
    "unknown_status",
    "{source}: runs with the status {listed} are taken to have succeeded. Write failed for those that did not.",
)
OUTPUTS_OF_FAILED_RUNS = Wording(
    "outputs_of_failed_runs",
    "{source}: {count} failed run(s), from row {row}, have outputs, which are not used. If the status is a verdict on "
    "the part and not a crash, rename that column.",
)
RUNS_OF_ANOTHER_KIND = Wording("rows_skipped", "{source}: {count} runs of {other} are left out.")
MISSING_OUTPUTS = Wording(
    "missing_outputs",
    "{source}: {count} run(s) have an empty output or one that is not a number, and count as failed (row "
    "{listed}{more}).",
)
COARSE_INPUTS_MISSING = Wording(
    "coarse_inputs_missing", "{source} has no column {listed}, so the coarse model is taken not to depend on that."
)
COLUMN_KEPT = Wording(
    "column_overridden", "{source}: column {name} disagrees with the columns of {other}, and is used as it stands."
)
COLUMN_OVERRIDDEN = Wording(
    "column_overridden", "{source}: column {name} disagrees with that output's formula, which is used instead."
)
IMPOSSIBLE_VALUES = Wording(
    "impossible_runs",
    "{source}: {count} value(s) of {name}, from row {row}, are impossible under its law. Check the units.",
)
ROUNDED_INPUTS = Wording(
    "rounded_inputs",
    "{source}: {count} row(s), from row {row}, have inputs rounded by over {leeway} of their law's range. They are "
    "taken to have been run at the rounded values.",
)
RESULTS_STILL_WANTED = Wording("missing_outputs", "{place}: {count} row(s) have no result yet, and stay wanted.")

# Studies: runs that are set aside, fail or lack an output

OTHER_VERSION = Wording(
    "other_version",
    "{set_aside} runs of another version of the simulator are kept but not used. If its last change cannot alter the "
    "results, run with --harmless-change.",
)
TABLE_ALREADY_HELD = Wording(
    "table_already_held", "{count} rows of the table are runs that this folder already holds; they count once."
)
MARKED_RUNS = Wording("marked_runs", "{count} run(s) are listed as failed under [design], and are not used: {listed}.")
POSSIBLE_OUTAGE = Wording(
    "possible_outage",
    "The last {streak} runs all failed ({reason}). If a licence, a disk or a machine was lost, mend it and run with "
    "--retry-failed.",
)
FAILED_COARSE_RUNS = Wording(
    "failed_runs", "{count} runs of the level {name} failed, and are not used. The status command says why."
)
FAILED_DESIGN_RUNS = Wording(
    "failed_runs",
    "{count} of the design's {total} runs failed{where}. The surrogates fill that gap from the other runs.",
)
OUTPUT_SOMETIMES_ABSENT = Wording(
    "output_absent",
    "{count} of the design's {total} good runs do not have this output, such as {run}{why}. Its surrogate fills that "
    "gap from the other runs, so its figures are those of an output that always exists. They are biased if it is "
    "absent where it would be unusual.",
)
OUTPUT_MOSTLY_ABSENT = Wording(
    "output_absent", "{name} is not analysed, since only {count} of the design's good runs have it.{why}"
)

# Studies: the results

ANALYSIS_FAILED = Wording("analysis_failed", "The {label} of {output} could not be computed: {error}")
FIELD_NOT_WRITTEN = Wording(
    "field_not_written", "{file} could not be written ({error}). Mend this and run again; no run is repeated."
)
STALE_RESULTS = Wording(
    "stale_results",
    "This study has been started again, or told new runs, since it last finished. The report and the surrogates are "
    "from an earlier one: run it to the end.",
)
