"""A put on the worse of two shares under Heston, which can be exercised each quarter.

No formula or tree prices it, since it has four factors. The gap between the low and the high
estimate shows how much a better exercise rule could add.
"""

import wmlmc

FIRST = wmlmc.Heston(100, 0.04, 1.5, 0.04, 0.3, -0.7, rate=0.05)
SECOND = wmlmc.Heston(100, 0.09, 2.0, 0.06, 0.3, -0.5, rate=0.05)


def main():
    model, put = wmlmc.MultiAsset([FIRST, SECOND], corr=0.5), wmlmc.WorstOf(100, kind="put")
    quarterly = wmlmc.Bermudan(put, exercise=[0.25, 0.5, 0.75, 1.0])
    early = wmlmc.price(model, quarterly, maturity=1.0, rmse=0.05, rng=1)
    late = wmlmc.price(model, put, maturity=1.0, rmse=0.02, rng=1)
    print(early)
    print("\n95% interval: {:.2f} to {:.2f}".format(*early.confidence_interval()))
    print(f"The right to exercise early adds {early.value - late.value:.2f}")


if __name__ == "__main__":
    main()
