"""What users bring: priors, data, options and seeds, checked and converted once."""

from sbi_semple.inputs.arrays import (
    as_rows,
    as_tensor,
    check_finite,
    check_observed,
    check_paired,
    robust_location_scale,
    sorted_columns,
)
from sbi_semple.inputs.coding import Coding
from sbi_semple.inputs.coordinates import Coordinates
from sbi_semple.inputs.data import Batch, TrainingData
from sbi_semple.inputs.design import Design, Sessions
from sbi_semple.inputs.gaps import Gaps, rows_with_gaps
from sbi_semple.inputs.horizon import Horizon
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
from sbi_semple.inputs.priors import FLOAT32_RESOLUTION, Prior
from sbi_semple.inputs.seeds import derive_seed, draw_seed, seeded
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
from sbi_semple.inputs.text import Vocabulary, with_words
from sbi_semple.inputs.warning import ImpossibleError, SeMPLEWarning, printable, warn

__all__ = [
    "ImpossibleError",
    "Named",
    "column_of",
    "grouped_rows",
    "rows_of",
    "separate",
    "without",
    "Vocabulary",
    "with_words",
    "room_for",
    "unpack",
    "lengths_of",
    "Ragged",
    "join_ragged",
    "words_of",
    "Sessions",
    "FLOAT32_RESOLUTION",
    "MAX_DATA_VALUES",
    "Batch",
    "Coding",
    "Coordinates",
    "Design",
    "FreeSpace",
    "Gaps",
    "Hierarchy",
    "Horizon",
    "Labelled",
    "Layout",
    "Observation",
    "Population",
    "Prior",
    "SeMPLEWarning",
    "SummaryFn",
    "TrainingData",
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
    "columns_of",
    "derive_seed",
    "draw_seed",
    "marks_of",
    "numeric_columns",
    "paired",
    "printable",
    "read_labelled",
    "read_like",
    "robust_location_scale",
    "rows_with_gaps",
    "seeded",
    "sorted_columns",
    "stack_results",
    "summarise",
    "warn",
]
