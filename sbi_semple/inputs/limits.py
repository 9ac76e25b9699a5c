"""The largest problems that are supported."""

MAX_PARAMETERS = 100
MAX_DATA_VALUES = 2_000
MAX_STRUCTURED_VALUES = 50_000
MAX_TOTAL_VALUES = 500_000_000


def check_size(num_rows: int, dim_x: int, structured: bool) -> None:
    """Refuse data beyond the supported sizes, which are larger if they may be `structured`."""
    if dim_x > (MAX_STRUCTURED_VALUES if structured else MAX_DATA_VALUES):
        raise ValueError(
            f"One simulation has {dim_x:,} values, and at most {MAX_DATA_VALUES:,} are supported, "
            f"or {MAX_STRUCTURED_VALUES:,} in a series or sample that the default method may "
            "reduce. Use summary statistics, for example with SeMPLE(prior, summary_fn=...)."
        )
    if num_rows * dim_x > MAX_TOTAL_VALUES:
        raise ValueError(
            f"{num_rows:,} simulations of {dim_x:,} values exceed the supported total of "
            f"{MAX_TOTAL_VALUES:,} values. Use summary statistics or fewer simulations."
        )


def check_parameters(dim: int) -> None:
    """Refuse a prior over more parameters than are supported."""
    if dim > MAX_PARAMETERS:
        raise ValueError(
            f"The prior has {dim:,} parameters; at most {MAX_PARAMETERS} are supported. "
            "Fix some, or draw nuisance parameters inside the simulator."
        )
