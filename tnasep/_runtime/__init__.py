"""What a call may spend and how it reports: settings, budgets, progress, signals and the kernel cache."""
