"""Global sensitivity, space-filling designs and interval identification."""
