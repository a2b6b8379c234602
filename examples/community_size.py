"""The critical community size: the population at which an infection usually lasts a generation.

Births refill the susceptibles slowly, so the number infected swings widely and fades out in the
troughs. Time is in years. The infection lasts 36 days, and its wild host lives 4 years.
"""

import math

from scipy.optimize import brentq

import qsd_sparse as qsd

R0, RECOVERY, DEATH = 5, 10, 1 / 4
GENERATION = 1 / DEATH


def endemic(population):
    contact = R0 * (RECOVERY + DEATH) / population
    susceptible, infected = population / R0, population * DEATH * (1 - 1 / R0) / (RECOVERY + DEATH)
    return qsd.Chain.from_jumps(
        [
            ((+1, 0), DEATH * population),
            ((-1, 0), lambda s, i: DEATH * s),
            ((-1, +1), lambda s, i: contact * s * i),
            ((0, -1), lambda s, i: (RECOVERY + DEATH) * i),
        ],
        bounds=[(int(0.1 * susceptible), int(2.5 * susceptible)), (0, int(12 * infected))],
        absorbing=lambda s, i: i == 0,
    )


def median_lifetime(population):
    return math.log(2) * qsd.solve(endemic(population), rtol=1e-6).mean_time


for population in (500, 1000, 2000):
    print(
        f"{population:>6,} hosts: the infection has a median life of "
        f"{median_lifetime(population):.1f} years"
    )
size = brentq(lambda n: math.log(median_lifetime(n) / GENERATION), 500, 2000, xtol=20)
print(f"critical community size: about {round(size, -2):,.0f}")
print(
    f"moving the bounds out changes the law by {qsd.check_truncation(endemic(size), rtol=1e-3):.0e}"
)
