"""The `tclab` package's simulated device, as a rig."""

import random

import tclab


class SimulatedBoard:
    def __init__(self, seed):
        random.seed(seed)  # where the device draws its noise
        self.lab = tclab.TCLabModel(synced=False)
        self.clock = 0.0
        self.lab.update(self.clock)

    def read(self):
        return {"time": self.clock, "Q1": self.lab.Q1(), "T1": self.lab.T1}

    def move(self, setpoints, seconds):
        self.lab.Q1(setpoints["Q1"])
        self.clock += seconds
        self.lab.update(self.clock)

    def stop(self):
        self.lab.Q1(0)

    def close(self):
        self.lab.close()
