"""A response is a line in the dose, plus normal noise. The data beside this file are invented."""

import csv
import random
import sys

if __name__ == "__main__":
    print("simulation,response")
    for run in csv.DictReader(sys.stdin):
        random.seed(int(run["seed"]))
        mean = float(run["level"]) + float(run["slope"]) * float(run["dose"])
        print(run["simulation"], random.gauss(mean, 0.5), sep=",")
