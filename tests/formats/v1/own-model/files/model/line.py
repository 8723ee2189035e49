from pathlib import Path

OFFSET = float(Path(__file__).with_name("offset.txt").read_text())


def step(total, x, a):
    return total + x, a * (total + x) + OFFSET
