"""What the methods take and return."""
