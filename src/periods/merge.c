/*
 * merge.c
 *	  mvbt.merge_periods(): laying a source's rows over a table.
 *
 * The source is read once, into a copy with the table's types.  Most of a daily
 * snapshot is unchanged, so one anti-join drops the rows that the table has
 * already.  Only the rest, and the table's rows that they touch, are swept.
 */
#include "postgres.h"

#include "access/xact.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "nodes/makefuncs.h"
#include "parser/parse_coerce.h"
#include "parser/parse_collate.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "core/compat.h"
#include "periods/internal.h"

#define RANGE OWN_COLUMN("range")
#define DELETES OWN_COLUMN("deletes")
#define NUMBER OWN_COLUMN("number")

/*
 * Another writer may fill a gap after we have read it, and before we fill it.
 */
#define MAX_ATTEMPTS 3

typedef struct Merge
{
	Subject *subject;
	Rows *source;		/* the layout's columns, then RANGE */
	RangeType *span;	/* the least that holds the source's periods */
	RangeType *closing; /* from close_missing on; or NULL */
	int64 written;
} Merge;

/* Decides which columns the source gives, and returns those to read from it. */
static List *
choose_columns(Merge *merge, Oid source)
{
	Subject *subject = merge->subject;
	const Side *side = &subject->side;
	List *offered = column_names(source);
	List *needed = list_copy(side->key);
	List *read = NIL;
	ListCell *cell;

	if (merge->closing == NULL)
		needed = lappend(needed, linitial(side->period));
	foreach(cell, needed)
		if (!has_name(offered, lfirst(cell)))
			ereport(
				ERROR, errcode(ERRCODE_UNDEFINED_COLUMN),
				errmsg("source \"%s\" has no column \"%s\"",
					   get_rel_name(source), (char *) lfirst(cell)),
				errdetail(
					"It needs the key and, without close_missing, the period."));
	foreach(cell, offered)
	{
		const char *name = lfirst(cell);
		int place;

		if (!has_name(subject->layout->names, name))
		{
			ereport(NOTICE,
					errmsg("column \"%s\" of the source is not in table \"%s\"",
						   name, get_rel_name(side->table)));
			continue;
		}
		place = place_of(subject->layout, name);
		subject->is_given[place] = subject->is_value[place];
		subject->is_set[place] =
			subject->is_value[place] && !has_name(side->key, name);
		if (subject->is_value[place] || has_name(needed, name) ||
			has_name(side->period, name))
			read = lappend(read, lfirst(cell));
	}
	return read;
}

/* Converts a column of the source as INSERT would.  NULL if it is not read. */
static ExprState *
conversion_to(const Column *column, TupleDesc read, EState *state)
{
	for (int i = 0; i < read->natts; i++)
	{
		Form_pg_attribute from = TupleDescAttr(read, i);
		Node *value;

		if (strcmp(NameStr(from->attname), column->name) != 0)
			continue;
		value = coerce_to_target_type(
			NULL,
			(Node *) makeVar(1, from->attnum, from->atttypid, from->atttypmod,
							 from->attcollation, 0),
			from->atttypid, column->attribute.atttypid,
			column->attribute.atttypmod, COERCION_ASSIGNMENT,
			COERCE_IMPLICIT_CAST, -1);
		if (value == NULL)
			ereport(
				ERROR, errcode(ERRCODE_DATATYPE_MISMATCH),
				errmsg(
					"column \"%s\" is of type %s, but of type %s in the source",
					column->name, format_type_be(column->attribute.atttypid),
					format_type_be(from->atttypid)));
		assign_expr_collations(NULL, value);
		return ExecPrepareExpr((Expr *) value, state);
	}
	return NULL;
}

/* The period of a source's row; NULL if it is empty. */
static RangeType *
source_period(const Merge *merge, const RowValues *row, bool has_start)
{
	const Subject *subject = merge->subject;
	const Layout *layout = subject->layout;
	int count = list_length(subject->side.period);
	Datum values[] = {row->values[subject->period[0]],
					  row->values[subject->period[1]]};
	bool nulls[] = {row->nulls[subject->period[0]],
					row->nulls[subject->period[1]]};
	bool lacks_value = has_start && count == 1 && nulls[0];

	for (int i = 0; i < layout->key_count; i++)
		lacks_value |= row->nulls[layout->key[i]];
	if (lacks_value)
		ereport(
			ERROR, errcode(ERRCODE_NULL_VALUE_NOT_ALLOWED),
			errmsg("a row of the source has NULL for its key or its range"));
	if (!has_start && count == 1)
		return merge->closing;
	if (!has_start)
	{
		values[0] = extent_of(subject->range_type, merge->closing).from.val;
		nulls[0] = false;
	}
	return range_of_columns(subject->range_type, count, values, nulls);
}

/* Makes the span hold one more period.  It stays in its memory context. */
static void
widen_span(Merge *merge, RangeType *range)
{
	TypeCacheEntry *type = merge->subject->range_type;
	RangeType *wider;

	if (range_contains_internal(type, merge->span, range))
		return;
	wider = range_union_internal(type, merge->span, range, false);
	merge->span =
		memcpy(repalloc(merge->span, VARSIZE(wider)), wider, VARSIZE(wider));
}

static void
copy_source(Merge *merge, Oid source)
{
	const Layout *layout = merge->subject->layout;
	Rows *read =
		query_rows("read",
				   psprintf("SELECT %s FROM %s",
							quoted_names(choose_columns(merge, source), ""),
							qualified_name(source)),
				   NULL);
	TupleDesc descriptor = row_descriptor(layout, 1);
	EState *state = CreateExecutorState();
	ExprContext *context = GetPerTupleExprContext(state);
	ExprState **conversions = palloc(sizeof(ExprState *) * layout->count);
	RowValues row = {palloc0(sizeof(Datum) * descriptor->natts),
					 palloc0(descriptor->natts)};

	TupleDescInitEntry(descriptor, (AttrNumber) descriptor->natts, RANGE,
					   merge->subject->range_type->type_id, -1, 0);
	merge->source = new_rows("source", descriptor);
	merge->span = make_empty_range(merge->subject->range_type);
	for (int i = 0; i < layout->count; i++)
		conversions[i] = conversion_to(&layout->columns[i],
									   read->slot->tts_tupleDescriptor, state);
	context->ecxt_scantuple = read->slot;
	for (; next_row(read); ResetExprContext(context))
	{
		MemoryContext caller =
			MemoryContextSwitchTo(context->ecxt_per_tuple_memory);

		memset(row.nulls, true, layout->count);
		for (int i = 0; i < layout->count; i++)
			if (conversions[i] != NULL)
				row.values[i] =
					ExecEvalExpr(conversions[i], context, &row.nulls[i]);
		row.values[layout->count] = RangeTypePGetDatum(source_period(
			merge, &row, conversions[merge->subject->period[0]] != NULL));
		if (row.values[layout->count] != 0)
		{
			tuplestore_putvalues(merge->source->relation.reldata, descriptor,
								 row.values, row.nulls);
			widen_span(merge, DatumGetRangeTypeP(row.values[layout->count]));
		}
		MemoryContextSwitchTo(caller);
	}
	FreeExecutorState(state);
	end_rows(read);
}

/* A window over the rows of each key, with this alias, by their RANGE */
static char *
by_key(const Subject *subject, const char *prefix)
{
	List *key = subject->side.key;

	return psprintf("(%s%s ORDER BY " RANGE ")",
					key != NIL ? "PARTITION BY " : "",
					quoted_names(key, prefix));
}

static char *
same_key(const Subject *subject, const char *left, const char *right)
{
	return subject->side.key != NIL ? key_equality(subject->layout, left, right)
									: "true";
}

static void
refuse_overlaps(const Merge *merge)
{
	const Subject *subject = merge->subject;
	char *key = quoted_names(subject->side.key, "");
	Rows *found = query_rows(
		"overlaps",
		psprintf(
			"SELECT pg_catalog.format('%%s has both %%s and %%s.', ROW(%s), " NUMBER
			", " RANGE ") FROM (SELECT %s%s" RANGE ", pg_catalog.lag(" RANGE
			") OVER %s AS " NUMBER " FROM source) s "
			"WHERE " NUMBER " OPERATOR(pg_catalog.&&) " RANGE " LIMIT 1",
			key, key, *key != '\0' ? ", " : "", by_key(subject, "")),
		merge->source);

	if (next_row(found))
		ereport(ERROR, errcode(ERRCODE_EXCLUSION_VIOLATION),
				errmsg("rows of the source overlap each other"),
				errdetail("Key (%s)=%s", key,
						  TextDatumGetCString(found->slot->tts_values[0])));
	end_rows(found);
}

/*
 * A query for the source's rows that the table does not have already.  The span
 * keeps the table's older rows out of the join.
 */
static char *
changes_query(const Merge *merge)
{
	const Subject *subject = merge->subject;
	char *range = range_sql(&subject->side, "t.");
	List *set = NIL;

	for (int i = 0; i < subject->layout->count; i++)
		if (subject->is_set[i])
			set = lappend(set, list_nth(subject->layout->names, i));
	return psprintf("SELECT s.*, false AS " DELETES
					" FROM source s WHERE NOT EXISTS (SELECT "
					"FROM %s t WHERE %s AND %s OPERATOR(pg_catalog.@>) s." RANGE
					" AND %s OPERATOR(pg_catalog.&&) %s"
					" AND pg_catalog.record_image_eq(ROW(%s), ROW(%s)))",
					rows_of(subject->side.table), same_key(subject, "t", "s"),
					range, range,
					sql_literal(RangeTypePGetDatum(merge->span),
								subject->range_type->type_id),
					quoted_names(set, "t."), quoted_names(set, "s."));
}

/* The same for an overlay that ends each row whose key the source lacks */
static char *
closings_query(const Merge *merge)
{
	const Subject *subject = merge->subject;
	char *range = range_sql(&subject->side, "t.");
	char *closing = sql_literal(RangeTypePGetDatum(merge->closing),
								subject->range_type->type_id);

	return psprintf("SELECT %s, %s OPERATOR(pg_catalog.*) %s, true FROM %s t "
					"WHERE %s OPERATOR(pg_catalog.&&) %s AND NOT EXISTS "
					"(SELECT FROM source s WHERE %s) AND %s",
					quoted_names(subject->layout->names, "t."), range, closing,
					rows_of(subject->side.table), range, closing,
					same_key(subject, "t", "s"), same_key(subject, "t", "t"));
}

/* A query for the table's rows that an overlay meets by the operator */
static char *
touched_query(const Subject *subject, const char *operator)
{
	char *range = range_sql(&subject->side, "t.");

	return psprintf("SELECT %s, %s AS " RANGE ", t.tableoid, t.ctid, false "
					"FROM overlays s JOIN %s t ON %s AND "
					"%s OPERATOR(pg_catalog.%s) s." RANGE,
					quoted_names(subject->layout->names, "t."), range,
					rows_of(subject->side.table), same_key(subject, "t", "s"),
					range, operator);
}

static Rows *
read_merge(const Subject *subject, void *argument)
{
	const Merge *merge = argument;
	char *key = quoted_names(subject->side.key, "i.");
	Rows *overlays =
		query_rows("overlays",
				   merge->closing == NULL
					   ? changes_query(merge)
					   : psprintf("%s UNION ALL %s", changes_query(merge),
								  closings_query(merge)),
				   merge->source);
	Rows *rows = query_rows(
		"items",
		psprintf(
			"SELECT *, pg_catalog.row_number() OVER w OPERATOR(pg_catalog.=) 1 "
			"FROM (%s UNION ALL %s AND NOT " DELETES
			" UNION ALL SELECT %s, " RANGE ", NULL, NULL, " DELETES
			" FROM overlays) i WINDOW w AS %s "
			"ORDER BY %s%s" RANGE ", pg_catalog.row_number() OVER w",
			touched_query(subject, "&&"), touched_query(subject, "-|-"),
			quoted_names(subject->layout->names, ""), by_key(subject, "i."),
			key, *key != '\0' ? ", " : ""),
		overlays);

	end_rows(overlays);
	return rows;
}

static void
attempt_merge(void *argument)
{
	Merge *merge = argument;

	merge->written = sweep_rows(
		merge->subject, read_and_lock(merge->subject, read_merge, merge),
		SWEEP_MERGE);
}

/*
 * The range from close_missing on.  It may be of any type that reads as a
 * bound.
 */
static RangeType *
closing_argument(FunctionCallInfo fcinfo, TypeCacheEntry *type)
{
	Datum given = required_argument(fcinfo, 2, "close_missing");
	Rows *cast = query_rows(
		"cast",
		psprintf("SELECT %s(%s::%s, NULL)",
				 format_type_be_qualified(type->type_id),
				 sql_literal(given, get_fn_expr_argtype(fcinfo->flinfo, 2)),
				 format_type_be_qualified(type->rngelemtype->type_id)),
		NULL);
	RangeType *range;

	next_row(cast);
	range = DatumGetRangeTypePCopy(cast->slot->tts_values[0]);
	end_rows(cast);
	return range;
}

PG_FUNCTION_INFO_V1(mvbt_merge_periods);

/*
 * mvbt.merge_periods(target, source [, close_missing]): returns the number of
 * rows that it inserted, updated or deleted.
 */
Datum
mvbt_merge_periods(PG_FUNCTION_ARGS)
{
	Merge merge = {open_subject(require_period(
		written_table_argument(fcinfo, ACL_UPDATE | ACL_INSERT)))};
	ErrorData *error;

	if (PG_NARGS() > 2)
		merge.closing = closing_argument(fcinfo, merge.subject->range_type);
	copy_source(&merge,
				DatumGetObjectId(required_argument(fcinfo, 1, "source")));
	refuse_overlaps(&merge);
	if (count_rows(merge.source) <= max_locks_per_xact)
		lock_keys(merge.subject, "source t", merge.source);

	/*
	 * Above READ COMMITTED, the second attempt notices the other writer's row.
	 */
	for (int attempts = 1; (error = try_work(attempt_merge, &merge)) != NULL;
		 attempts++)
		if (error->sqlerrcode != ERRCODE_EXCLUSION_VIOLATION ||
			attempts == MAX_ATTEMPTS)
			ReThrowError(error);
	end_rows(merge.source);
	PG_RETURN_INT64(merge.written);
}
