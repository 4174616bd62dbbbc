"""What aggregates over time should be, by exact arithmetic."""

import math
import struct
from decimal import Decimal, localcontext
from fractions import Fraction

from ..queries import assert_same_rows, assert_uses, rows, settings

ONLY_SBTREE = {"enable_seqscan": "off", "mvbt.enable_sbtree": "on"}


def assert_like_plain_sql(db, query, index, params=None):
    """Check the answer with sbtree on against that with it off; return it.

    The plan must read the index, if one is named.
    """
    with settings(db, **{"mvbt.enable_sbtree": "off"}):
        expected = rows(db, query, params)
    with settings(db, **ONLY_SBTREE):
        if index:
            assert_uses(db, query, index, params)
        assert_same_rows(rows(db, query, params), expected,
                         f"{query} with {params}")
    return expected


def single(number):
    """The float4 that is nearest to a float8, or to a fraction."""
    near = struct.unpack("f", struct.pack("f", number))[0]
    if not isinstance(number, Fraction) or near == 0:
        return near
    [bits] = struct.unpack("i", struct.pack("f", near))
    around = [(struct.unpack("f", struct.pack("i", each))[0], each % 2)
              for each in (bits - 1, bits, bits + 1)]
    return min(around,
               key=lambda it: (abs(Fraction(it[0]) - number), it[1]))[0]


def root(fraction):
    """The float that is nearest to a square root."""
    with localcontext(prec=1600):
        return float(
            (Decimal(fraction.numerator) / fraction.denominator).sqrt())


def float_statistics(values, is_single=False):
    """sum, avg, var_pop, var_samp, stddev_pop, stddev_samp; rounded once."""
    values = [each for each in values if each is not None]
    count = len(values)
    if count == 0:
        return (None,) * 6
    if not all(map(math.isfinite, values)):
        total = sum(each for each in values if not math.isfinite(each))
        sample = math.nan if count > 1 else None
        return total, total, math.nan, sample, math.nan, sample

    total = sum(map(Fraction, values))
    spread = sum(Fraction(each) ** 2 for each in values) - total ** 2 / count
    variances = [spread / count, spread / (count - 1) if count > 1 else None]
    rounded = single(total) if is_single else float(total)
    if all(repr(each) == "-0.0" for each in values):
        rounded = -0.0
    return (rounded, float(total / count),
            *[each if each is None else float(each) for each in variances],
            *[each if each is None else root(each) for each in variances])


def steps(periods, first, last):
    """(from, until, values) for each stretch between the bounds of periods.

    A period is (start, end, value), half-open, with None for no bound.
    """
    periods = [(-math.inf if start is None else start,
                math.inf if end is None else end, value)
               for start, end, value in periods]
    cuts = sorted({first, last} | {bound for period in periods
                                   for bound in period[:2]
                                   if first < bound < last})
    return [(begin, until, [value for start, end, value in periods
                            if start <= begin < end])
            for begin, until in zip(cuts, cuts[1:])]


def merged(stretches):
    """Join neighbours among (from, until, ...) that are otherwise equal."""
    result = []
    for begin, until, *rest in stretches:
        if result and result[-1][1] == begin and list(result[-1][2:]) == rest:
            begin = result.pop()[0]
        result.append((begin, until, *rest))
    return result


def summary(periods, first, last):
    """What mvbt.summarize gives for a finite window, in fractions."""
    levels = [(until - begin, len(values),
               sum(Fraction(each) for each in values if each is not None))
              for begin, until, values in steps(periods, first, last)]
    result = []
    for at in (1, 2):
        integral = sum(level[0] * level[at] for level in levels)
        result += [min(level[at] for level in levels),
                   max(level[at] for level in levels),
                   Fraction(integral) / (last - first)]
    proper = [period for period in periods
              if None in period[:2] or period[0] < period[1]]
    return (*result, integral,
            *[sum(period[at] is not None and first <= period[at] < last
                  for period in proper) for at in (0, 1)])


def bounds_of(period):
    return (-math.inf if period.lower is None else period.lower,
            math.inf if period.upper is None else period.upper)


def random_float(rng, is_single):
    limit = 30 if is_single else 150
    if rng.random() < 0.004:
        return rng.choice([math.nan, math.inf, -math.inf])
    number = rng.choice([
        rng.uniform(-1, 1) * 10.0 ** rng.randrange(-limit, limit),
        rng.uniform(0, 100), rng.uniform(0, 100), 0.1, -0.0, 5e-324,
        2.0 ** rng.choice([0, 24, 53])])
    return single(number) if is_single else number
