"""How large a problem may be. Each limit is far above real use, and is checked before the work."""

FILE_BYTES = 1_000_000  # of a problem file
FILE_VALUES = 100_000  # in a problem file, with its YAML aliases expanded
FILE_DEPTH = 20  # of lists and mappings
DIMENSION = 10_000
NETWORK_DIMENSION = 500  # for the networks whose cost grows faster than d
HOLES = 200
VERTICES = 1_000  # of one polygon
CONDITIONS = 10  # on one part, for each unknown
UNKNOWNS = 50
REGIONS = 200
MESH_VARIABLES = 3  # of a problem that is solved on a mesh
CONSTANTS = 50  # to infer
PARAMETERS = 50
MODES = 100
QUANTITIES = 200
EVALUATIONS = 1_000  # combinations of values, in one `khorder evaluate`
FIELD_VALUES = 200_000  # of `data`, that a coefficient field is fitted to
ORDER = 4  # of a derivative of an unknown
HIGH_DERIVATIVES = 2_000  # different ones of third or fourth order
SCATTERED_VARIABLES = 4  # of a coefficient from a point file that is no grid

FORMULA_LENGTH = 100_000  # characters
NESTING = 50  # brackets, signs and powers in one formula
DEPTH = 120  # of a formula with its definitions expanded
SUM_LENGTH = 10_000  # terms of one sum or product
NESTED_TERMS = 100_000  # terms of sums within sums
EXPONENT = 1_000  # of a base that varies
OPERATIONS = 500_000  # to expand all formulas of a problem
OPERATIONS_PER_VARIABLE = 200  # instead, where that is more
DERIVATIVE = 100_000  # operations for one derivative
DERIVATIVES = 3_000_000  # operations for all derivatives of a problem
EXPANDED_SIZE = 5_000_000  # symbols and operations in one expanded formula

ROWS = 10_000_000  # of `data` or `reference`, which are held in memory
LINE_LENGTH = 100_000  # characters in a row of a point file
ARCHIVE_BYTES = 2_000_000_000  # of an unpacked .npz
