"""The sequence of models: their error conditions, Cauchy points and corrections."""
