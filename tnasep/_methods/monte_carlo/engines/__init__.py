"""The simulators that move replicas on in time, and the choice among them."""
