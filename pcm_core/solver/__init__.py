"""The only code that knows PuLP and HiGHS."""
