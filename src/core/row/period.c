/*
 * period.c
 *	  Finding an index's time columns, and reading periods from them.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "commands/defrem.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/multirangetypes.h"

#include "core/compat.h"
#include "core/row/period.h"
#include "core/row/timemap.h"

#define TIME_TYPES_HINT                                                        \
	"End the column list with a tstzrange, tsrange, daterange, int4range or "  \
	"int8range, as in (id, period), or with two columns of one of their "      \
	"element types, as in (id, valid_from, valid_to)."
#define MAPPED_TYPES_HINT                                                      \
	"  Numbers, addresses, times of day and intervals will do as well, and any range or multirange over those, or over uuid or text with the collation \"C\"."

/*
 * The range type over a type that can be a time, or InvalidOid.  This is the
 * list of time types, for pairs too.  docs/internals/README.md says what else a
 * new one needs.
 */
Oid
time_range_type(Oid element_type)
{
	switch (element_type)
	{
		case INT4OID:
			return INT4RANGEOID;
		case INT8OID:
			return INT8RANGEOID;
		case DATEOID:
			return DATERANGEOID;
		case TIMESTAMPOID:
			return TSRANGEOID;
		case TIMESTAMPTZOID:
			return TSTZRANGEOID;
		default:
			return InvalidOid;
	}
}

static Oid
base_type(Relation index, int attribute)
{
	return getBaseType(
		TupleDescAttr(RelationGetDescr(index), attribute)->atttypid);
}

static void
refuse_definition(Relation index, bool may_map, int code, const char *detail)
{
	ereport(ERROR, (errcode(code),
					errmsg("an index using %s must end with a period",
						   get_am_name(index->rd_rel->relam)),
					errdetail_internal("%s", detail),
					errhint("%s%s", TIME_TYPES_HINT,
							may_map ? MAPPED_TYPES_HINT : "")));
}

/*
 * The number of an index's keys, less any at the end that have the class
 * mvbt.value_ops.  Those are values of an sbtree, which INCLUDE would not take
 * as expressions.
 */
int
count_ordered_keys(Relation index)
{
	int count = IndexRelationGetNumberOfKeyAttributes(index);

	while (count > 1 && index->rd_opcintype[count - 1] == ANYELEMENTOID)
		count--;
	return count;
}

/*
 * Can the last key of an index, which has some base type and place, end a
 * period?  It is the whole period if it is a range or a multirange, and
 * otherwise the second of a pair.
 */
bool
find_time_columns(Oid type, int last, TimeColumns *time)
{
	*time = (TimeColumns){.is_multirange = type_is_multirange(type)};
	time->range_type = time->is_multirange ? get_multirange_range(type) : type;
	time->is_pair = !type_is_range(time->range_type);
	time->first = last - time->is_pair;
	if (time->is_pair)
	{
		time->element_type = type;
		time->range_type = time_range_type(type);
		time->is_mapped = !OidIsValid(time->range_type);
		return time_map_of(type) != 0 && !type_is_collatable(type) &&
			   type != UUIDOID;
	}
	time->element_type = getBaseType(get_range_subtype(time->range_type));
	time->is_mapped = time_range_type(time->element_type) != type;
	return !time->is_mapped || range_follows_map(time->range_type);
}

/* Find an index's period.  Raises an error if its last keys can't be one. */
TimeColumns
time_columns_of(Relation index, bool may_map)
{
	int last = count_ordered_keys(index) - 1;
	Oid type = base_type(index, last);
	TimeColumns time;

	if (!find_time_columns(type, last, &time) || (time.is_mapped && !may_map))
		refuse_definition(
			index, may_map, ERRCODE_DATATYPE_MISMATCH,
			psprintf("The last column has type %s.", format_type_be(type)));
	if (time.first < 0)
		refuse_definition(index, may_map, ERRCODE_INVALID_OBJECT_DEFINITION,
						  psprintf("One column of type %s is only an instant.",
								   format_type_be(type)));
	if (base_type(index, time.first) != type)
		refuse_definition(index, may_map, ERRCODE_DATATYPE_MISMATCH,
						  psprintf("The last two columns have types %s and %s.",
								   format_type_be(base_type(index, time.first)),
								   format_type_be(type)));
	return time;
}

static const char *
read_bound(const TimeColumns *time, const char *from, int64 *bound)
{
	int32 narrow;

	if (!time_is_narrow(time))
	{
		memcpy(bound, from, sizeof(int64));
		return from + sizeof(int64);
	}
	memcpy(&narrow, from, sizeof(int32));
	*bound = narrow;
	return from + sizeof(int32);
}

/*
 * The period of a range's mapped bounds.  It includes both, whatever the range
 * does.
 */
static Period
mapped_range(const TimeColumns *time, Datum range)
{
	Period period = {PG_INT64_MIN, PG_INT64_MAX};
	RangeBound lower;
	RangeBound upper;
	bool is_empty;

	range_deserialize(lookup_type_cache(time->range_type, TYPECACHE_RANGE_INFO),
					  DatumGetRangeTypeP(range), &lower, &upper, &is_empty);
	if (is_empty)
		return (Period){.flags = PERIOD_EMPTY};
	period.flags = (lower.infinite ? PERIOD_NO_START : 0) |
				   (upper.infinite ? PERIOD_NO_END : PERIOD_END_INCLUSIVE);
	if (!lower.infinite)
		period.start = time_map_value(time->element_type, lower.val);
	if (!upper.infinite)
		period.end = time_map_value(time->element_type, upper.val);
	return period;
}

/* The same for the least range that holds a multirange. */
static Period
mapped_multirange(const TimeColumns *time, Datum multirange)
{
	return mapped_range(
		time, PointerGetDatum(multirange_get_union_range(
				  lookup_type_cache(time->range_type, TYPECACHE_RANGE_INFO),
				  DatumGetMultirangeTypeP(multirange))));
}

/*
 * The period of a range that isn't null.
 *
 * A range is its type's OID, the bounds that it has, and a byte of flags.  For
 * our element types there is no padding.  Reading it here saves copying one
 * with a short header, as most are, only to align it.
 */
Period
period_from_range(const TimeColumns *time, Datum range)
{
	Period period = {.start = PG_INT64_MIN, .end = PG_INT64_MAX};
	struct varlena *data;
	const char *at;
	char flags;

	if (time->is_mapped)
		return mapped_range(time, range);
	data = PG_DETOAST_DATUM_PACKED(range);
	at = VARDATA_ANY(data) + sizeof(Oid);
	flags = VARDATA_ANY(data)[VARSIZE_ANY_EXHDR(data) - 1];
	if (flags & RANGE_EMPTY)
		return (Period){.flags = PERIOD_EMPTY};

	if (flags & RANGE_LB_INF)
		period.flags |= PERIOD_NO_START;
	else
	{
		at = read_bound(time, at, &period.start);
		period.flags |= flags & RANGE_LB_INC ? 0 : PERIOD_START_EXCLUSIVE;
	}
	if (flags & RANGE_UB_INF)
		period.flags |= PERIOD_NO_END;
	else
	{
		read_bound(time, at, &period.end);
		period.flags |= flags & RANGE_UB_INC ? PERIOD_END_INCLUSIVE : 0;
	}
	return period;
}

/* The period in the values of all an index's columns */
Period
period_from_columns(const TimeColumns *time, const Datum *values,
					const bool *is_null)
{
	int at = time->first;
	Period period = {.start = PG_INT64_MIN, .end = PG_INT64_MAX};

	if (!time->is_pair)
		return is_null[at]			 ? (Period){.flags = PERIOD_NULL}
			   : time->is_multirange ? mapped_multirange(time, values[at])
									 : period_from_range(time, values[at]);

	if (is_null[at])
		period.flags |= PERIOD_NO_START;
	else
		period.start = time_map_value(time->element_type, values[at]);
	if (is_null[at + 1])
		period.flags |= PERIOD_NO_END;
	else
		period.end = time_map_value(time->element_type, values[at + 1]);
	return period;
}

static char *
write_bound(const TimeColumns *time, char *to, int64 bound)
{
	int32 narrow = (int32) bound;

	if (time_is_narrow(time))
		return (char *) memcpy(to, &narrow, sizeof(int32)) + sizeof(int32);
	return (char *) memcpy(to, &bound, sizeof(int64)) + sizeof(int64);
}

/*
 * Give back the range that a period was read from, in PERIOD_RANGE_SIZE
 * aligned bytes.  The period is not null.
 */
Datum
period_to_range(const TimeColumns *time, const Period *period, void *space)
{
	RangeType *range = space;
	char *at = (char *) (range + 1);
	char flags = 0;

	if (period->flags & PERIOD_EMPTY)
		flags = RANGE_EMPTY;
	else
	{
		if (period->flags & PERIOD_NO_START)
			flags |= RANGE_LB_INF;
		else
		{
			at = write_bound(time, at, period->start);
			flags |= period->flags & PERIOD_START_EXCLUSIVE ? 0 : RANGE_LB_INC;
		}
		if (period->flags & PERIOD_NO_END)
			flags |= RANGE_UB_INF;
		else
		{
			at = write_bound(time, at, period->end);
			flags |= period->flags & PERIOD_END_INCLUSIVE ? RANGE_UB_INC : 0;
		}
	}
	*at++ = flags;
	range->rangetypid = time->range_type;
	SET_VARSIZE(range, at - (char *) range);
	return PointerGetDatum(range);
}
