"""A cohesive crack in an elastic finite-element body: what the fracture specimens share."""
