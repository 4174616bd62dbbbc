/*
 * value.c
 *	  Between values and datums.
 */
#include "postgres.h"

#include <math.h>

#include "catalog/pg_type.h"
#include "common/shortest_dec.h"
#include "utils/builtins.h"
#include "utils/float.h"

#include "core/exact/value.h"

/* Is a type real or double precision? */
bool
value_type_is_float(Oid type)
{
	return type == FLOAT4OID || type == FLOAT8OID;
}

/*
 * Can values of a type be aggregated?  See VALUE_TYPES_HINT.  Each conversion
 * below needs a case for a new type, or takes it for a float or a numeric.
 */
bool
value_type_supported(Oid type)
{
	return type == INT2OID || type == INT4OID || type == INT8OID ||
		   type == NUMERICOID || value_type_is_float(type);
}

static void
from_float(Value *value, double number)
{
	if (isnan(number))
		value->kind = VALUE_NAN;
	else if (isinf(number))
		value->kind = number > 0 ? VALUE_INFINITY : VALUE_MINUS_INFINITY;
	else if (number == 0 && signbit(number))
		value->kind = VALUE_MINUS_ZERO;
	else
		exact_from_float(&value->number, number);
}

/* The layout of a numeric is private, so we go by its text. */
static void
from_numeric(Value *value, Datum datum)
{
	Numeric number = DatumGetNumeric(datum);
	char *text = DatumGetCString(
		DirectFunctionCall1(numeric_out, NumericGetDatum(number)));

	if (numeric_is_nan(number))
		value->kind = VALUE_NAN;
	else if (numeric_is_inf(number))
		value->kind = text[0] == '-' ? VALUE_MINUS_INFINITY : VALUE_INFINITY;
	else
		exact_from_digits(&value->number, text);
	pfree(text);
	if (NumericGetDatum(number) != datum)
		pfree(number);
}

/* Set a value to a datum of a supported type.  Leaves no garbage. */
void
value_from_datum(Value *value, Oid type, Datum datum, bool is_null)
{
	value_clear(value, is_null ? VALUE_NULL : VALUE_FINITE);
	if (is_null)
		return;
	if (type == INT4OID)
		value->number.small = DatumGetInt32(datum);
	else if (type == INT8OID)
		value->number.small = DatumGetInt64(datum);
	else if (type == INT2OID)
		value->number.small = DatumGetInt16(datum);
	else if (type == NUMERICOID)
		from_numeric(value, datum);
	else
		from_float(value, type == FLOAT4OID ? DatumGetFloat4(datum)
											: DatumGetFloat8(datum));
}

static double
to_float(const Value *value, bool single)
{
	switch (value->kind)
	{
		case VALUE_NAN:
			return get_float8_nan();
		case VALUE_INFINITY:
			return get_float8_infinity();
		case VALUE_MINUS_INFINITY:
			return -get_float8_infinity();
		case VALUE_MINUS_ZERO:
			return -0.0;
		default:
			return exact_to_float(&value->number, single);
	}
}

/* A value that isn't null, as a datum of a supported type */
Datum
value_to_datum(const Value *value, Oid type)
{
	switch (type)
	{
		case INT2OID:
			return Int16GetDatum((int16) value->number.small);
		case INT4OID:
			return Int32GetDatum((int32) value->number.small);
		case INT8OID:
			return Int64GetDatum((int64) value->number.small);
		case FLOAT4OID:
			return Float4GetDatum((float) to_float(value, true));
		case FLOAT8OID:
			return Float8GetDatum(to_float(value, false));
		default:
			if (value->kind != VALUE_FINITE)
				return DirectFunctionCall1(
					float8_numeric, Float8GetDatum(to_float(value, false)));
			return NumericGetDatum(
				exact_to_numeric(&value->number, -value->number.exponent));
	}
}

/*
 * A datum of a supported type as a numeric.  A float becomes the shortest
 * decimal that reads back as the same float.
 */
Numeric
datum_to_numeric(Datum datum, Oid type)
{
	char text[DOUBLE_SHORTEST_DECIMAL_LEN];

	switch (type)
	{
		case NUMERICOID:
			return DatumGetNumeric(datum);
		case INT2OID:
			return int64_to_numeric(DatumGetInt16(datum));
		case INT4OID:
			return int64_to_numeric(DatumGetInt32(datum));
		case INT8OID:
			return int64_to_numeric(DatumGetInt64(datum));
		case FLOAT4OID:
			float_to_shortest_decimal_buf(DatumGetFloat4(datum), text);
			break;
		default:
			double_to_shortest_decimal_buf(DatumGetFloat8(datum), text);
	}
	return DatumGetNumeric(DirectFunctionCall3(
		numeric_in, CStringGetDatum(text), InvalidOid, Int32GetDatum(-1)));
}
