"""What a file may hold: each kind of record, and the names of its fields.

This table is the format, and the classes in memory are only bound to it. Changing it takes a new
`VERSION`, a step in `migrations.py` and a fixture.
"""

VERSION = 2

_FIELDS = {
    "Automatic": "num_components covariance effort reduce_x",
    "AutomaticSurrogate": "coordinates shift scale representation members joint "
    "size validity coverage guarded selection",
    "Batch": "theta x round",
    "Coordinates": "template free simplices kind origin unit",
    "Coverage": "region low high min_log_likelihood",
    "Diagnostics": "acceptance_rate ess r_hat distinct_share num_samples",
    "Experts": "gates mean whitener tails outer_scale inner_scale pairs coupling",
    "Gates": "slope curvature",
    "Layout": "shape columns example",
    "Mixture": "log_weights means tril",
    "PosteriorState": "surrogate layout history parameter_names sampler sampler_options "
    "show_progress_bars cache_seed seed num_calls default_x last_state diagnostics",
    "Published": "num_components covariance prune_threshold inflation target max_iter burn_in",
    "PublishedSurrogate": "settings joints round last_state validity coverage selection",
    "Region": "density log_level rim_depth",
    "Representation": "description columns warp mean rotation num_kept radius",
    "Round": "num_simulations selection fit_seconds sample_seconds diagnostics draws",
    "Selection": "description num_simulations score curve",
    "TrainerState": "method seed show_progress_bars batches layout "
    "parameter_names surrogate history num_trained_batches num_posteriors cache_seed",
    "Validity": "log_rate shift scale gates",
    "Warp": "sign edge softness centre scale",
}
RECORDS = {name: tuple(fields.split()) for name, fields in _FIELDS.items()}
