"""The search for the peaks of a function on intervals and boxes."""
