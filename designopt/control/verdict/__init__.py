"""The judgement of a design, from what its user receives and not from the search's record."""
