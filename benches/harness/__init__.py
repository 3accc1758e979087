"""The parts that the commands in `benches/` share."""
