"""Best fits: the search for peaks, the polish of each, and the checks of a fit."""
