"""The formula's ``tv()``: effects that change with time."""
