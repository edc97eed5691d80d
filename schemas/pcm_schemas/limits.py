"""Sizes beyond which input is refused at once. Each is well above a real market's."""

FILE_BYTES = 500_000_000
PARTICIPANT_FILE_BYTES = 50_000_000
ZIPPED_FILES = 10_000
SETTINGS_BYTES = 1_000_000
ROWS = 10_000_000
# Of a table in a folder of files. A year of New England's bids is 11 million, and takes 3 GB.
TABLE_ROWS = 20_000_000
COLUMNS = 200_000
# These keep the reading of any one file under 2 GB of memory.
CELLS = 80_000_000
TEXT_BYTES = 550_000_000
WORKBOOK_CELLS = 15_000_000
FORECAST_CELLS = 4_000_000
UNITS = 20_000
BUSES = 100_000
LINES = 200_000
BLOCKS = 50
ID_CHARACTERS = 200
MW = 10_000_000
DOLLARS = 1_000_000_000
PRICE = 10_000_000
HOURS = 1_000_000

# These offers are in dollars. Each is at most this many times price_cap x the unit's p_max_mw.
CAPS_PER_MW = {"no_load": 1, "startup": 5}

# A quantity this close to a threshold counts as on it.
TOLERANCE_MW = 0.001
# Loads that cancel out can sum to this much in floating point.
CANCELLED_MW = 1e-9

# Past this many, faults of one kind are counted rather than listed.
FAULTS_OF_A_KIND = 1000
