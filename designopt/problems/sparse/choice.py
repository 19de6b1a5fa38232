"""When a problem is treated as sparse."""

# Dense algebra is quicker below the first number of variables. Above the second its cubic cost is
# worth avoiding even if no matrix was given as sparse, provided that the rows are few.
LEAST_VARIABLES, _MANY_VARIABLES = 200, 1000
_DENSITY = 0.05  # of the entries that the dense path would hold, in the rows and the metric


def is_worth_it(nonzeros: int, rows: int, size: int, *, declared: bool = True) -> bool:
    """Whether to keep `rows` gradients in `size` variables sparse.

    They are `declared` if the user gave any of them as a sparse matrix or pattern.
    """
    least = LEAST_VARIABLES if declared else _MANY_VARIABLES
    return size >= least and nonzeros <= _DENSITY * (rows + size) * size
