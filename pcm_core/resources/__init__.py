"""Each kind of resource, with its arrays, its charges and its rows in the market's program."""
