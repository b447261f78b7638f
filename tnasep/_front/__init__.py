"""What users call: input checks, the choice of method, scans, files and the command line."""
