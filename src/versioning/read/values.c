/*
 * values.c
 *	  Small SQL functions of times and rows, which the readers' bodies call.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "utils/typcache.h"

#include "versioning/commit/commit.h"
#include "versioning/coverage/coverage.h"

/* NULL for a range that holds no instant. */
static Datum
range_instant(FunctionCallInfo fcinfo, bool first)
{
	RangeBound lower;
	RangeBound upper;
	bool is_empty;

	range_deserialize(range_get_typcache(fcinfo, TSTZRANGEOID),
					  PG_GETARG_RANGE_P(0), &lower, &upper, &is_empty);
	if (is_empty || bound_instant(&lower) > bound_instant(&upper))
		PG_RETURN_NULL();
	PG_RETURN_TIMESTAMPTZ(bound_instant(first ? &lower : &upper));
}

PG_FUNCTION_INFO_V1(mvbt_first_instant);

/* mvbt.first_instant(tstzrange): the earliest timestamp in the range */
Datum
mvbt_first_instant(PG_FUNCTION_ARGS)
{
	return range_instant(fcinfo, true);
}

PG_FUNCTION_INFO_V1(mvbt_last_instant);

/* mvbt.last_instant(tstzrange): the latest timestamp in the range */
Datum
mvbt_last_instant(PG_FUNCTION_ARGS)
{
	return range_instant(fcinfo, false);
}

static RowValues
deform_record(HeapTupleHeader record, TupleDesc descriptor)
{
	HeapTupleData tuple = {.t_len = HeapTupleHeaderGetDatumLength(record),
						   .t_data = record};
	RowValues row = {palloc(sizeof(Datum) * descriptor->natts),
					 palloc(sizeof(bool) * descriptor->natts)};

	heap_deform_tuple(&tuple, descriptor, row.values, row.nulls);
	return row;
}

PG_FUNCTION_INFO_V1(mvbt_changed_columns);

/* mvbt.changed_columns(row, row): the names of the columns that differ */
Datum
mvbt_changed_columns(PG_FUNCTION_ARGS)
{
	HeapTupleHeader left = PG_GETARG_HEAPTUPLEHEADER(0);
	HeapTupleHeader right = PG_GETARG_HEAPTUPLEHEADER(1);
	List *names = NIL;
	TupleDesc descriptor;
	RowValues before;
	RowValues after;

	if (HeapTupleHeaderGetTypeId(left) != HeapTupleHeaderGetTypeId(right) ||
		HeapTupleHeaderGetTypMod(left) != HeapTupleHeaderGetTypMod(right))
		ereport(ERROR, errcode(ERRCODE_DATATYPE_MISMATCH),
				errmsg("cannot compare rows of different types"));

	descriptor = lookup_rowtype_tupdesc(HeapTupleHeaderGetTypeId(left),
										HeapTupleHeaderGetTypMod(left));
	before = deform_record(left, descriptor);
	after = deform_record(right, descriptor);
	for (int i = 0; i < descriptor->natts; i++)
	{
		Form_pg_attribute column = TupleDescAttr(descriptor, i);

		if (!column->attisdropped &&
			!same_value(column, before.values[i], before.nulls[i],
						after.values[i], after.nulls[i]))
			names = lappend(names, pstrdup(NameStr(column->attname)));
	}
	ReleaseTupleDesc(descriptor);
	PG_RETURN_DATUM(names_to_array(names));
}
