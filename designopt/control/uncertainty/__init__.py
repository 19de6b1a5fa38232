"""Plants with uncertain parameters: the search of their ranges, and tuning over all of them."""
