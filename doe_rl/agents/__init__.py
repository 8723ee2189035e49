"""Search, network, training, and the policies that learned ones are compared with."""
