"""The one driver loop, its verdicts, and `minimize` in front of them."""
