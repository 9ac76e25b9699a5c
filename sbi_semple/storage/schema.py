"""What a file may hold: each kind of record, and the names of its fields.

This table is the format, and the classes in memory are only bound to it. Changing it takes a new
`VERSION`, a step in `migrations.py` and a fixture.
"""

VERSION = 9

_FIELDS = {
    "Automatic": "num_components covariance effort reduce_x structure",
    "AutomaticSurrogate": "coordinates shift scale parts joint validity region guarded "
    "suits_trials selection",
    "Axes": "length channels channels_first",
    "Backdrop": "shape scaling bounds live conditions level spread",
    "Batch": "theta x round",
    "Bumps": "frame centres",
    "Categorical": "levels contrasts mixed",
    "Channels": "centre scale axes ranks",
    "Coding": "kinds origins levels by_name",
    "Columns": "num_conditions summaries kept",
    "Coordinates": "template free simplices kind origin unit whole",
    "Counts": "places",
    "Covariates": "columns bounds scaling ranks mixing orders",
    "Coverage": "region low high min_log_likelihood",
    "Diagnostics": "acceptance_rate ess r_hat distinct_share num_samples",
    "Emulated": "scaling x reference leaders emulator validity aim usual kernels log_precision "
    "matched power",
    "Emulator": "link process centre weights patterns duals shares error",
    "EmulatorSurrogate": "fit start selection",
    "Encoding": "shape given ordered varies levels spacing warp forecast live conditions",
    "ExpertFactor": "representation inputs members max_lead",
    "Experts": "gates mean whitener tails outer_scale inner_scale pairs coupling expansion",
    "Expansion": "frame powers bumps",
    "Field": "num_conditions columns live scaling profile wraps patterns fills",
    "Gates": "slope curvature",
    "Horizon": "columns centre unit limit amounts",
    "Items": "num_conditions repeats skips_columns",
    "Kernel": "vector dim",
    "Law": "family levels polynomials covariates weights",
    "Layout": "shape columns example modelled keeps_raw conditions coding index horizon "
    "packed vocabulary units undefined listed",
    "Learned": "axes featuriser first sizes explained units second carry noise origin",
    "Levels": "column atoms shares tie continuous",
    "Lines": "columns mixing",
    "Link": "best unit bounds",
    "Memory": "choice target case edges",
    "Mixture": "log_weights means tril",
    "NamedNoise": "family sources",
    "Network": "encoding dim size weights",
    "Noise": "shape columns num_parameters precise example named",
    "Normal": "column levels ranks scaling step",
    "Part": "reading laws experts size coverage",
    "Poisson": "places",
    "Polynomials": "whitener powers mixing degrees",
    "PopulationState": "single sizes labels correlation",
    "PosteriorState": "surrogate layout history parameter_names sampler sampler_options "
    "show_progress_bars cache_seed seed num_calls default_x last_state diagnostics "
    "default_conditions method batches allow_missing check record doubts fresh robust outliers "
    "given_shape noise new_prior row_names",
    "Process": "kernel z errors",
    "Profile": "mean carry error",
    "Published": "num_components covariance prune_threshold inflation target max_iter burn_in",
    "PublishedSurrogate": "settings joints round last_state validity coverage selection",
    "Ranks": "knots scores",
    "Region": "density log_level rim_depth",
    "Regression": "centre scale weights intercept",
    "Representation": "description columns warp mean rotation num_kept radius",
    "Round": "num_simulations selection fit_seconds sample_seconds diagnostics draws change",
    "SampleFeatures": "channels pilots",
    "Scaling": "coordinates centre scale",
    "Selection": "description num_simulations score curve missed winners",
    "Sequence": "num_conditions columns kind length skips_columns",
    "Series": "num_conditions columns live scaling profile walks picks rules memories given",
    "SeriesFeatures": "channels profile sources units pilots patterns positions",
    "Signal": "num_conditions columns",
    "SignalLaw": "backdrop laws others",
    "Spectrum": "num_conditions columns live scaling profile mean gains",
    "Steps": "num_conditions series",
    "Surface": "bumps weights patterns mean",
    "TrainerState": "method seed show_progress_bars batches layout "
    "parameter_names surrogate history num_trained_batches num_posteriors cache_seed "
    "allow_missing check robust",
    "Transformed": "column levels ranks scaling step",
    "Validity": "log_rate shift scale gates",
    "Vocabulary": "words",
    "Warp": "sign edge softness centre scale",
}
RECORDS = {name: tuple(fields.split()) for name, fields in _FIELDS.items()}
