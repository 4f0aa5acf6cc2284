"""The keys under which each kind of record is stored, by the format version that brought them.

These are the stored formats of surrogates and of analyses in the run store. A key is never renamed or removed: a class
that renames a field says so in ``stored_as``. A new key needs a new version, and a default for the older files.
"""

# tag -> format version -> the keys that it added, with spaces between them
SCHEMA: dict[str, dict[int, str]] = {
    "estimate": {1: "estimate interval"},
    "input-scale": {1: "kind origin width centre factor bend"},
    "output-scale": {1: "log_sign centre size lowest highest"},
    "basis": {1: "scale recurrence terms box"},
    "constant": {1: "value"},
    "expansion": {1: "basis coefficients output sigma leverage_root words"},
    "blend": {1: "parts weights std_factors words"},
    "hyperparameters": {1: "kernel lengths nugget share bend", 2: "variance directions pooling"},
    "kriging": {1: "hyper scale output trend trend_words X t", 2: "known_noise"},
    "classifier-kernel": {2: "bend length"},
    "classifier": {2: "kernel sites weights root loss contradicted"},
    "boundary": {2: "scale classifier"},
    "regimes": {2: "first second rule boundary"},
    "noise": {2: "log_variance size share certain"},
    "noisy": {2: "fit noise typical"},
    "response": {3: "low high power origin sign size"},
    "responding": {3: "fit response"},
    "trees": {2: "scale output features thresholds leaves sigma"},
    "gradient-kriging": {2: "scale output smooth metric noises plane T observed"},
    "linked": {2: "coarse coarse_factor link words"},
    "grid": {2: "positions indexed mesh error", 3: "own_end"},
    "alignment": {2: "along grid"},
    "registration": {3: "along own_end unit landmarks"},
    "modes": {2: "scale mean shapes alignment highest"},
    "curve-validation": {
        2: "q2 rest factors quantiles observed predicted shown extremes bias",
        3: "errors largest",
        4: "design",
    },
    "design-summary": {4: "count mean std table"},
    "region": {4: "centre size sound odd directions edges"},
    "unsettled": {4: "rows points departures region widens"},
    "gap": {4: "region side bound"},
    "glm": {1: "family basis coefficients", 2: "low high"},
    "network": {1: "scale output weights biases sigma"},
    "validation": {1: "rows folds observed predicted std tempering", 2: "rare_errors", 4: "aimed masses"},
    "comparison": {1: "warnings scores best _validations"},
    "selection": {1: "winner weights members comparison validation", 2: "noise", 3: "latent"},
    "calibration": {
        2: "warnings parameters std emulator_share noise n_runs draws _joint _priors _fits",
        3: "noise_form wild scatter left_out _kinds",
    },
    "optimum": {
        3: "warnings design objective status constraints targets failures binding n_runs trade_off probability_curves "
        "_goal _joint with_data_uncertainty"
    },
    "expectation": {1: "warnings estimate interval surrogate_estimate n_runs runs_by_stage epsilon _terms"},
    "failure": {
        1: "warnings estimate interval cv method side threshold runs_by_stage stopped importance surrogate_estimate "
        "effective_sample_size contradictions epsilon defensive_share n_crashed bracket design_point _convergence "
        "_runs _epsilon_curve",
        2: "system components threshold_curve derivatives coarse_runs _stds",
    },
}
