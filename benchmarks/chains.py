"""Option chains as exchanges list them, drawn from known smiles, with noise and faulty rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr
from scipy.stats import poisson

import wmlmc


def black(forward, strike, deviation, side):
    d = np.log(forward / strike) / deviation + deviation / 2
    return side * (forward * ndtr(side * d) - strike * ndtr(side * (d - deviation)))


def ssvi_variance(total, x, rho, eta):
    """Gatheral and Jacquier's total variance, from that at the money and the log moneyness."""
    slope = eta / np.sqrt(total * (1 + total)) * x
    return total * (1 + rho * slope + np.sqrt((slope + rho) ** 2 + 1 - rho**2)) / 2


def ssvi(variance, rho, eta):
    """A smile is the price of an option on a forward of 1, as a function."""

    def price(time, strike, side):
        total = ssvi_variance(variance(time), np.log(strike), rho, eta)
        return black(1.0, strike, np.sqrt(total), side)

    return price


def merton(sigma, intensity, mean, spread):
    def price(time, strike, side):
        count, growth = np.arange(60)[:, None], np.exp(mean + spread**2 / 2)
        forwards = growth**count * np.exp(intensity * time * (1 - growth))
        prices = black(forwards, strike, np.sqrt(sigma**2 * time + spread**2 * count), side)
        return (poisson.pmf(count, intensity * time) * prices).sum(axis=0)

    return price


def with_event(price, date, move):
    """The price jumps up or down by `move` on `date`, as on a day of earnings."""

    def jumped(time, strike, side):
        factors = (1 - move, 1 + move) if time > date else (1.0,)
        return np.mean([x * price(time, strike / x, side) for x in factors], axis=0)

    return jumped


@dataclass(frozen=True)
class Exchange:
    s0: float
    rate: float
    carry: float
    price: object
    days: tuple
    strikes: int
    """For each expiry."""
    tick: float
    spread: float
    """Half of one, as a share of the price at the money."""

    def forward(self, time):
        return self.s0 * np.exp(self.carry * time)

    def value(self, time, strike, side):
        forward = self.forward(time)
        return np.exp(-self.rate * time) * forward * self.price(time, strike / forward, side)

    def chain(self, rng, stale=0.03):
        """`value` is the truth, which lies within the spread of every row that is `fresh`."""
        frames = []
        for time in np.array(self.days) / 365:
            money = self.value(time, np.array([self.forward(time)]), 1)[0]
            width = min(2.5 * money / self.s0, 0.5)
            z = np.sinh(np.linspace(-2.2, 1.9, self.strikes)) + 0.2 * rng.normal()
            strikes = np.array([float(f"{x:.4g}") for x in self.s0 * np.exp(width * z)])
            for kind, side in (("call", 1), ("put", -1)):
                value, count = self.value(time, strikes, side), len(strikes)
                fresh = rng.random(count) > stale * np.where(value > money, 5, 1)
                # A stale row was quoted when the spot was elsewhere.
                moved = np.exp(0.6 * width * rng.normal(size=count) * ~fresh)
                quoted = moved * self.value(time, strikes / moved, side)
                half = self.spread * np.sqrt(money * quoted) * rng.lognormal(0, 0.3, count)
                mid = quoted + half * rng.uniform(-0.8, 0.8, count)
                bid = self.tick * np.floor((mid - half) / self.tick).clip(0)
                ask = self.tick * np.ceil((mid + half) / self.tick)
                bid[rng.random(count) < 0.04] = np.nan
                columns = {"kind": kind, "bid": bid, "ask": ask, "value": value, "fresh": fresh}
                frames.append(pd.DataFrame({"time": time, "strike": strikes, **columns}))
        return pd.concat(frames, ignore_index=True).sample(frac=0.95, random_state=rng)

    def fitted(self, chain, model=wmlmc.LocalVol):
        columns = chain.time, chain.strike, chain.kind, chain.bid, chain.ask
        quotes = wmlmc.Quotes.from_prices(*columns, rate=self.rate)
        return model.from_quotes(self.s0, quotes, rate=self.rate)


def repriced(model, chain):
    """The two-sided rows that are out of the money by under two deviations, with our `price`."""
    times, strikes = chain.time.to_numpy(), chain.strike.to_numpy()
    deviations = model.fit.implied(times, strikes) * np.sqrt(times)
    forwards, sides = model.fit.market.forwards(times), np.where(chain.kind == "call", 1, -1)
    prices = np.exp(-model.rate * times) * black(forwards, strikes, deviations, sides)
    depths = sides * np.log(strikes / forwards) / deviations
    chain = chain.assign(price=prices, inside=(chain.bid <= prices) & (prices <= chain.ask))
    return chain[(chain.bid > 0) & (chain.ask >= chain.bid) & (depths > 0) & (depths < 2)]


def judged(model, chain):
    """The share of fresh rows inside, and their rms error from the truth in half spreads."""
    rows = repriced(model, chain[chain.fresh])
    errors = 2 * (rows.price - rows.value) / (rows.ask - rows.bid)
    return rows.inside.mean(), np.sqrt(np.mean(errors**2))


def power_law_quotes():
    """35 volatilities that Heston's model fits only roughly, for a rate of 3% and a yield of 1%."""
    times, z = (x.ravel() for x in np.meshgrid([0.2, 0.4, 1, 2, 5], np.linspace(-1.5, 1.5, 7)))
    x = 0.2 * z * np.sqrt(times)
    variances = ssvi_variance(0.04 * times, x, -0.7, 1.0)
    return wmlmc.Quotes(times, 100 * np.exp(x + 0.02 * times), np.sqrt(variances / times))


def draw_exchange(kind, rng):
    between = rng.uniform
    if kind == "index":
        short, long = between(0.1, 0.35), between(0.16, 0.24)
        variance = lambda t: long**2 * t - (short**2 - long**2) * np.expm1(-3 * t) / 3  # noqa: E731
        price = ssvi(variance, between(-0.85, -0.5), between(0.7, 1.05))
        days = 3, 10, 24, 52, 87, 178, 360, 724
        return Exchange(4500, 0.04, 0.025, price, days, 60, 0.05, 0.006)
    if kind == "crypto":
        vol = between(0.4, 1.3)
        price = ssvi(lambda t: vol**2 * t, between(-0.3, 0.3), between(0.7, 1.3))
        days = 0.15, 1.15, 2.15, 6.15, 13.15, 27.15, 55.15, 146.15, 328.15
        return Exchange(60000, 0.0, between(0, 0.2), price, days, 22, 12.0, 0.025)
    if kind == "jumpy crypto":
        price = merton(between(0.35, 0.8), between(3, 20), between(-0.05, 0.02), between(0.05, 0.1))
        days = 0.4, 1.4, 4.4, 11.4, 32.4, 95.4, 186.4
        return Exchange(3000, 0.0, between(0, 0.1), price, days, 18, 0.3, 0.04)
    if kind == "earnings":
        diffusion = merton(between(0.2, 0.5), 1.0, -0.1, 0.15)
        price = with_event(diffusion, between(5, 25) / 365, between(0.03, 0.08))
        return Exchange(150, 0.03, 0.02, price, (4, 11, 18, 32, 60, 150, 400), 25, 0.01, 0.015)
    assert kind == "commodity"
    price = ssvi(lambda t: -0.1 * np.expm1(-1.5 * t), between(0.1, 0.6), between(0.6, 1.1))
    return Exchange(80, 0.05, between(-0.2, 0.1), price, (20, 50, 110, 290, 650), 12, 0.01, 0.02)


KINDS = "index", "crypto", "jumpy crypto", "earnings", "commodity"
