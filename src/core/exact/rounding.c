/*
 * rounding.c
 *	  From exact numbers to floats, rounded once and correctly, and to numerics.
 */
#include "postgres.h"

#include <float.h>
#include <math.h>

#include "port/pg_bitutils.h"
#include "utils/builtins.h"
#include "utils/float.h"

#include "core/exact/number.h"

/* The magnitude of dividend / divisor, or its square root, to be rounded */
typedef struct Quotient
{
	Exact dividend;
	const Exact *divisor;
	bool root;
	bool single;
} Quotient;

/* Set a number to a finite float. */
void
exact_from_float(Exact *to, double value)
{
	int exponent;
	int64 integer = (int64) ldexp(frexp(value, &exponent), DBL_MANT_DIG);
	int zeros = integer ? pg_rightmost_one_pos64((uint64) integer) : 0;

	Assert(isfinite(value));
	exact_set(to, integer / ((int64) 1 << zeros));
	to->exponent = integer ? exponent - DBL_MANT_DIG + zeros : 0;
	to->binary = true;
}

static double
neighbour(const Quotient *quotient, double value, double toward)
{
	return quotient->single ? nextafterf((float) value, (float) toward)
							: nextafter(value, toward);
}

/* Does the quotient round to something above this float? */
static bool
rounds_above(const Quotient *quotient, double value)
{
	double above = neighbour(quotient, value, INFINITY);
	double gap =
		isinf(above) ? value - neighbour(quotient, value, 0) : above - value;
	Exact middle = {0};
	Exact half_gap = {0};
	int order;

	exact_from_float(&middle, value);
	exact_from_float(&half_gap, gap);
	half_gap.exponent--;
	exact_add(&middle, &half_gap, 1);
	if (quotient->root)
		exact_multiply(&middle, &middle, &middle);
	exact_multiply(&middle, &middle, quotient->divisor);
	order = exact_compare(&quotient->dividend, &middle);
	exact_free(&middle);

	/* A tie goes to the even neighbour. */
	return order > 0 || (order == 0 && fmod(value / gap, 2) != 0);
}

/* A finite float that is a few steps from the quotient at most */
static double
estimate(const Quotient *quotient)
{
	int exponent;
	int divisor_exponent;
	double value = exact_estimate(&quotient->dividend, &exponent);

	value /= exact_estimate(quotient->divisor, &divisor_exponent);
	exponent -= divisor_exponent;
	if (quotient->root)
	{
		value = sqrt(ldexp(value, exponent % 2));
		exponent /= 2;
	}
	value = ldexp(value, exponent);
	return quotient->single ? (float) Min(value, FLT_MAX) : Min(value, DBL_MAX);
}

/* The divisor is a positive integer. */
static double
round_quotient(const Exact *dividend, const Exact *divisor, bool root,
			   bool single)
{
	Quotient quotient = {.divisor = divisor, .root = root, .single = single};
	int sign = exact_sign(dividend);
	double value;

	if (sign == 0)
		return 0;
	exact_add(&quotient.dividend, dividend, sign);
	quotient.dividend.binary = true;
	value = estimate(&quotient);
	while (value > 0 &&
		   !rounds_above(&quotient, neighbour(&quotient, value, 0)))
		value = neighbour(&quotient, value, 0);
	while (rounds_above(&quotient, value))
	{
		value = neighbour(&quotient, value, INFINITY);
		if (isinf(value))
			float_overflow_error();
	}
	exact_free(&quotient.dividend);
	return sign * value;
}

/* The nearest float8, or float4, to a sum of such floats */
double
exact_to_float(const Exact *number, bool single)
{
	static const Exact one = {.small = 1};
	double value;

	if (number->nlimbs > 0)
		return round_quotient(number, &one, false, single);

	/* The cast rounds.  Scaling can't: a subnormal sum has no bits to lose. */
	value = single ? ldexpf((float) number->small, number->exponent)
				   : ldexp((double) number->small, number->exponent);
	if (isinf(value))
		float_overflow_error();
	return value;
}

/*
 * The nearest float8 to a binary number over a positive integer, or to the
 * square root of that
 */
double
exact_quotient(const Exact *dividend, const Exact *divisor, bool root)
{
	return round_quotient(dividend, divisor, root, false);
}

/*
 * A decimal number as a numeric of some scale, beyond which it has only zeros
 */
Numeric
exact_to_numeric(const Exact *number, int scale)
{
	StringInfoData text;
	char *digits;
	int places = -number->exponent;
	int whole;

	if (number->nlimbs == 0 && places == 0 && scale == 0 &&
		fits_bits(number->small, 63))
		return int64_to_numeric((int64) number->small);

	digits = exact_integer_digits(number);
	whole = (int) strlen(digits) - places;
	initStringInfo(&text);
	appendStringInfoString(&text, number->small < 0 ? "-0" : "0");
	appendBinaryStringInfo(&text, digits, Max(whole, 0));
	appendStringInfoChar(&text, '.');
	for (int i = 0; i < scale; i++)
		appendStringInfoChar(
			&text, i < places && whole + i >= 0 ? digits[whole + i] : '0');
	return DatumGetNumeric(DirectFunctionCall3(
		numeric_in, CStringGetDatum(text.data), InvalidOid, Int32GetDatum(-1)));
}
