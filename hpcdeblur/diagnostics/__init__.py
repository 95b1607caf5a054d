"""Judge a chain: autocorrelation times, effective sample size and R-hat."""
