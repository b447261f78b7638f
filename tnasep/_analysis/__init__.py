"""What is built on the solver calls: cumulants, rate functions, two-time correlations and scaling fits."""
