"""What users bring: priors, data, options and seeds, checked and converted once."""

from sbi_semple.inputs.arrays import (
    as_rows,
    as_tensor,
    check_finite,
    check_observed,
    check_paired,
    doubled_midranks,
    finite,
    finite_rows,
    robust_location_scale,
    sorted_columns,
    take_columns,
)
from sbi_semple.inputs.coding import Coding
from sbi_semple.inputs.coordinates import Coordinates
from sbi_semple.inputs.data import Batch, TrainingData, fewest_simulations, fewest_valid
from sbi_semple.inputs.design import Design, Sessions, design_of, new_design
from sbi_semple.inputs.fixed import PLACEHOLDER, has_no_free_parameter, is_plain_number
from sbi_semple.inputs.gaps import Gaps, count_undefined, rows_with_gaps
from sbi_semple.inputs.labels import (
    Labelled,
    Ragged,
    join_ragged,
    numeric_columns,
    read_labelled,
    read_like,
    stack_results,
    words_of,
)
from sbi_semple.inputs.layout import Layout, Observation, SummaryFn, summarise
from sbi_semple.inputs.limits import MAX_DATA_VALUES, check_size
from sbi_semple.inputs.options import as_shape, check_choice, check_count, check_names
from sbi_semple.inputs.packing import lengths_of, room_for, unpack
from sbi_semple.inputs.population import Hierarchy, Population
from sbi_semple.inputs.priors import FLOAT32_RESOLUTION, Prior, prior_dim
from sbi_semple.inputs.record import (
    GAP_KINDS,
    HEADING,
    format_record,
    gap_lines,
    listed,
    record_of,
    with_record,
)
from sbi_semple.inputs.rownames import RowNames, row_names
from sbi_semple.inputs.seeds import FromOwnStream, derive_seed, draw_seed, seeded
from sbi_semple.inputs.space import FreeSpace
from sbi_semple.inputs.tables import (
    Named,
    column_of,
    columns_of,
    grouped_rows,
    marks_of,
    paired,
    rows_of,
    separate,
    without,
)
from sbi_semple.inputs.text import Vocabulary, token, with_words
from sbi_semple.inputs.threshold import Threshold
from sbi_semple.inputs.undefined import holds_outcome, matching, num_sharing, usual_pattern
from sbi_semple.inputs.warning import ImpossibleError, SeMPLEWarning, printable, unspoken, warn

__all__ = [
    "fewest_simulations",
    "prior_dim",
    "design_of",
    "new_design",
    "RowNames",
    "row_names",
    "unspoken",
    "FromOwnStream",
    "FLOAT32_RESOLUTION",
    "GAP_KINDS",
    "HEADING",
    "MAX_DATA_VALUES",
    "PLACEHOLDER",
    "Batch",
    "Coding",
    "Coordinates",
    "Design",
    "FreeSpace",
    "Gaps",
    "Hierarchy",
    "Threshold",
    "ImpossibleError",
    "Labelled",
    "Layout",
    "Named",
    "Observation",
    "Population",
    "Prior",
    "Ragged",
    "SeMPLEWarning",
    "Sessions",
    "SummaryFn",
    "TrainingData",
    "Vocabulary",
    "as_rows",
    "as_shape",
    "as_tensor",
    "check_choice",
    "check_count",
    "check_finite",
    "check_names",
    "check_observed",
    "check_paired",
    "check_size",
    "column_of",
    "columns_of",
    "count_undefined",
    "derive_seed",
    "draw_seed",
    "fewest_valid",
    "format_record",
    "gap_lines",
    "grouped_rows",
    "has_no_free_parameter",
    "holds_outcome",
    "is_plain_number",
    "join_ragged",
    "lengths_of",
    "listed",
    "marks_of",
    "matching",
    "num_sharing",
    "numeric_columns",
    "paired",
    "printable",
    "read_labelled",
    "read_like",
    "record_of",
    "robust_location_scale",
    "room_for",
    "rows_of",
    "rows_with_gaps",
    "seeded",
    "separate",
    "sorted_columns",
    "take_columns",
    "finite",
    "finite_rows",
    "doubled_midranks",
    "stack_results",
    "summarise",
    "token",
    "unpack",
    "usual_pattern",
    "warn",
    "with_record",
    "with_words",
    "without",
    "words_of",
]
