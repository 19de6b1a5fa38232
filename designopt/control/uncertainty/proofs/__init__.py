"""Proofs of stability and of peak gains over a box of parameters.

The closed loop's polynomials are linear in the minors of the plant's system matrix. `system_matrix`
and `minors` enclose those, `exact` and `polynomials` form the linear map without rounding, and
`claims` bounds Routh's array and the gain by the branch and bound of `designopt.enclosures`.
"""
