/*
 * statistic.c
 *	  What SQL's aggregates would return, worked out from moments.
 *
 * For integers and numerics we divide as the server does, so that the digits
 * and the scale are the same.  For floats the exact result is rounded once.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "utils/builtins.h"

#include "core/exact/moments.h"

/* The type that the server's aggregate returns for values of a type */
static Oid
statistic_type(Statistic statistic, Oid type)
{
	if (statistic == STATISTIC_COUNT)
		return INT8OID;
	if (statistic_is_extreme(statistic))
		return type;
	if (statistic == STATISTIC_SUM && (type == INT2OID || type == INT4OID))
		return INT8OID;
	if (value_type_is_float(type))
		return statistic == STATISTIC_SUM ? type : FLOAT8OID;
	return NUMERICOID;
}

static Datum
special(ValueKind kind, Oid type)
{
	Value value = {.kind = kind};

	return value_to_datum(&value, type);
}

static Datum
decimal(const Exact *number, int scale)
{
	return NumericGetDatum(exact_to_numeric(number, scale));
}

static Datum
sum_of(const Moments *moments, Oid type)
{
	Value sum = {.kind = VALUE_FINITE, .number = moments->sum};

	if (type == NUMERICOID)
		return decimal(&moments->sum, moments_scale(moments));
	if (moments_count_kind(moments, VALUE_MINUS_ZERO) == moments->count)
		sum.kind = VALUE_MINUS_ZERO;
	return value_to_datum(&sum, type);
}

static Datum
mean_of(const Moments *moments, Oid type)
{
	Exact count = {.small = moments->count};

	if (type == FLOAT8OID)
		return Float8GetDatum(exact_quotient(&moments->sum, &count, false));
	return DirectFunctionCall2(numeric_div, sum_of(moments, NUMERICOID),
							   decimal(&count, 0));
}

/*
 * The root of a variance, to its own scale.  numeric_sqrt may give more places,
 * and rounding those again can end one unit too high.
 */
static Datum
root_of(Datum variance)
{
	Datum scale = DirectFunctionCall1(numeric_scale, variance);
	Datum root = DirectFunctionCall2(
		numeric_round, DirectFunctionCall1(numeric_sqrt, variance), scale);
	Exact unit = {.small = 1, .exponent = -DatumGetInt32(scale)};
	Exact half = {.small = 5, .exponent = unit.exponent - 1};
	Value square = {0};
	Value least = {0};

	value_from_datum(&square, NUMERICOID, variance, false);
	value_from_datum(&least, NUMERICOID, root, false);
	if (exact_sign(&least.number) == 0)
		return root;
	exact_add(&least.number, &half, -1);
	exact_multiply(&least.number, &least.number, &least.number);
	if (exact_compare(&least.number, &square.number) <= 0)
		return root;
	return DirectFunctionCall2(numeric_sub, root,
							   decimal(&unit, DatumGetInt32(scale)));
}

static Datum
spread_of(const Moments *moments, Oid type, bool sample, bool root)
{
	Exact divisor = {.small =
						 (int128) moments->count * (moments->count - sample)};
	Exact dividend = {0};
	Datum variance;

	Assert(moments->with_squares);
	exact_add_multiple(&dividend, &moments->squares, moments->count);
	exact_add_product(&dividend, &moments->sum, &moments->sum, -1);
	if (type == FLOAT8OID)
		return Float8GetDatum(exact_quotient(&dividend, &divisor, root));
	if (exact_sign(&dividend) <= 0)
		return NumericGetDatum(int64_to_numeric(0));
	variance = DirectFunctionCall2(
		numeric_div, decimal(&dividend, 2 * moments_scale(moments)),
		decimal(&divisor, 0));
	return root ? root_of(variance) : variance;
}

/*
 * What SQL's aggregate returns for values of a type that have these moments.
 * It is not for min and max.  Leaves garbage in the current context.
 */
NullableDatum
statistic_of(Statistic statistic, const Moments *moments, Oid type)
{
	bool sample =
		statistic == STATISTIC_VAR_SAMP || statistic == STATISTIC_STDDEV_SAMP;
	ValueKind kind = moments_sum_kind(moments);
	NullableDatum result = {0};

	Assert(!statistic_is_extreme(statistic));
	type = statistic_type(statistic, type);
	if (statistic == STATISTIC_COUNT)
		result.value = Int64GetDatum(moments->count);
	else if (moments->count <= sample)
		result.isnull = true;
	else if (kind != VALUE_FINITE)
		result.value =
			special(statistic >= STATISTIC_VAR_POP ? VALUE_NAN : kind, type);
	else if (statistic == STATISTIC_SUM)
		result.value = sum_of(moments, type);
	else if (statistic == STATISTIC_AVG)
		result.value = mean_of(moments, type);
	else
		result.value =
			spread_of(moments, type, sample, statistic >= STATISTIC_STDDEV_POP);
	return result;
}

/* The same as a numeric, which is what a step over time holds */
NullableDatum
statistic_as_numeric(Statistic statistic, const Moments *moments, Oid type)
{
	NullableDatum result = statistic_of(statistic, moments, type);

	if (!result.isnull)
		result.value = NumericGetDatum(
			datum_to_numeric(result.value, statistic_type(statistic, type)));
	return result;
}

/* A value of a type, such as a min or max, as a numeric */
NullableDatum
value_as_numeric(const Value *value, Oid type)
{
	if (value->kind == VALUE_NULL)
		return (NullableDatum){.isnull = true};
	return (NullableDatum){.value = NumericGetDatum(datum_to_numeric(
							   value_to_datum(value, type), type))};
}

/* IS NOT DISTINCT FROM, for numerics */
bool
same_numeric(NullableDatum a, NullableDatum b)
{
	if (a.isnull || b.isnull)
		return a.isnull && b.isnull;
	return DatumGetBool(DirectFunctionCall2(numeric_eq, a.value, b.value));
}
