"""Stands for a simulator: a program that reads a design, and prints its results or fails.

python heat_sink.py FINS HEIGHT_MM THICKNESS_MM METAL
"""

import math
import sys
import time

WIDTH, LENGTH, BASE = 0.08, 0.1, 0.004  # metres
METALS = {"aluminium": (200, 2700), "copper": (390, 8900)}  # W/(m K) and kg/m³

fins, height, thickness = int(sys.argv[1]), float(sys.argv[2]) / 1e3, float(sys.argv[3]) / 1e3
conductivity, density = METALS[sys.argv[4]]
gap = (WIDTH - fins * thickness) / (fins - 1)
if gap < 0.001:
    sys.exit("The gap between the fins is too narrow to mesh.")
if height > 0.05 and thickness > 0.0022:
    time.sleep(3600)  # the solver never converges
time.sleep(0.1)

transfer = 40 / math.sqrt(1 + (0.003 / gap) ** 4)  # narrow gaps choke the air
decay = math.sqrt(2 * transfer / (conductivity * thickness))
area = 2 * fins * LENGTH * math.tanh(decay * height) / decay + (fins - 1) * gap * LENGTH
mass = density * LENGTH * (WIDTH * BASE + fins * height * thickness)
print(1e3 * mass, 100 / (transfer * area))  # grams, and kelvins above the air at 100 W
