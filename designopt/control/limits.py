"""The largest problems that are taken. Beyond these, memory or time would run out first."""

MOST_ORDER = 1_000  # states of a controller
MOST_TUNED = 5_000  # numbers that are tuned
MOST_DERIVATIVES = 50_000_000  # entries of the controller's matrices, times the numbers tuned
MOST_STATES = 2_000  # of a plant with its discrete delays; one evaluation then takes many seconds
MOST_DELAY_PERIODS = 500  # of a discrete delay, each of which is a state
MOST_PERIODS = 1_000_000  # of a discrete step response
MOST_STEP_ENTRIES = 100_000_000  # its periods, times the states and the inputs
MOST_GIVEN_STARTS = 100_000
MOST_UNCERTAIN = 100  # parameters of one plant
MOST_SAMPLES = 1_000_000  # of its ranges


def require_at_most(count: float, most: int, what: str, advice: str = "") -> None:
    """Refuse a size beyond its limit."""
    if count > most:
        raise ValueError(f"{what} must be at most {most:,}, got {count:,.0f}{advice}")
