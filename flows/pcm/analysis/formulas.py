"""Text that a spreadsheet would run as a formula. Polars and DuckDB read these patterns alike."""

STARTS_A_FORMULA = r"^[\s\pZ\x0b\x85]*[=+\-@]"
SIGNED_NUMBER = r"^[+-]([0-9.]+([eE][+-]?[0-9]+)?|inf|nan)$"
