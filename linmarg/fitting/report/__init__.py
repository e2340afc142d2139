"""Judge an optimum: its covariance, its flags, and the sentences of its warning."""
