"""A simulated test machine that answers the SCPI commands of a rig file."""
