"""Linear systems as matrices: realisations, responses, peaks, norms and the Nyquist criterion."""
