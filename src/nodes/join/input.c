/*
 * input.c
 *	  Reading an input's rows, and working out their keys and periods.
 */
#include "postgres.h"

#include "access/sysattr.h"
#include "catalog/pg_type.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "utils/date.h"
#include "utils/datum.h"
#include "utils/lsyscache.h"
#include "utils/timestamp.h"

#include "core/cache.h"
#include "core/row/row.h"
#include "nodes/join/running.h"

/* Odd, so that a code loses nothing when the next key is added to it */
#define CODE_MULTIPLIER UINT64CONST(0x9E3779B97F4A7C15)
#define NULL_CODE UINT64CONST(0x6E756C6C6E756C6C)

/* How a column is written to a tape */
enum
{
	STORED_NULL,
	STORED_NUMBER,
	STORED_SERIALIZED
};

static Source
source_of(Expr *expression, CustomScanState *node)
{
	Source source = {.column = -1};

	if (expression == NULL)
		return source;
	source.length = get_typlen(exprType((Node *) expression));
	while (IsA(expression, RelabelType))
		expression = ((RelabelType *) expression)->arg;
	if (IsA(expression, Var))
		source.column = ((Var *) expression)->varattno - 1;
	else
		source.state = ExecInitExpr(expression, &node->ss.ps);
	return source;
}

/* The places in the scan tuple of the input's columns that occur in a list */
static int *
columns_in(const Input *input, List *uses, int *count)
{
	int *places = palloc(input->ncolumns * sizeof(int));
	Bitmapset *used = NULL;

	pull_varattnos((Node *) uses, INDEX_VAR, &used);
	for (int i = 0, at = input->first_column; i < input->ncolumns; i++, at++)
		if (bms_is_member(at + 1 - FirstLowInvalidHeapAttributeNumber, used))
			places[(*count)++] = at;
	return places;
}

static void
find_columns(Input *input, const CustomScan *plan)
{
	const JoinConditions *conditions = input->conditions;
	List *uses =
		list_make5(plan->scan.plan.targetlist, plan->scan.plan.qual,
				   conditions->time_clauses, conditions->other_clauses,
				   conditions->keys_are_exact ? NIL : conditions->key_clauses);

	input->needed = columns_in(input, uses, &input->nneeded);
	input->used =
		columns_in(input, lappend(uses, plan->custom_exprs), &input->nused);
	for (int i = 0; i < input->nused; i++)
		input->used[i] -= input->first_column;
}

/* Readies one side of a node.  Only the outer side may lack a plan. */
void
input_init(Input *input, CustomScanState *node, PlanState *plan,
		   const JoinConditions *conditions, JoinSide side)
{
	const SideConditions *own = &conditions->sides[side];

	Assert(plan != NULL || side == OUTER_SIDE);
	*input = (Input){.plan = plan,
					 .context = node->ss.ps.ps_ExprContext,
					 .scan = node->ss.ss_ScanTupleSlot,
					 .side = side,
					 .conditions = conditions,
					 .nkeys = list_length(own->keys)};
	if (plan != NULL)
		input->ncolumns = ExecGetResultType(plan)->natts;
	if (side == INNER_SIDE)
		input->first_column =
			input->scan->tts_tupleDescriptor->natts - input->ncolumns;
	find_columns(input, (CustomScan *) node->ss.ps.plan);
	initStringInfo(&input->record);
	input->keeps_unmatched =
		conditions->type == JOIN_FULL ||
		(side == INNER_SIDE
			 ? conditions->type == JOIN_RIGHT
			 : conditions->type == JOIN_LEFT || conditions->type == JOIN_ANTI);

	input->keys = palloc0(input->nkeys * sizeof(KeySource));
	for (int i = 0; i < input->nkeys; i++)
	{
		KeySource *key = &input->keys[i];

		key->source = source_of(list_nth(own->keys, i), node);
		key->collation = list_nth_oid(conditions->collations, i);
		key->null_is_equal = list_nth_int(conditions->nulls_are_equal, i);
		if (OidIsValid(list_nth_oid(own->hash_functions, i)))
		{
			key->hash = palloc(sizeof(FmgrInfo));
			fmgr_info(list_nth_oid(own->hash_functions, i), key->hash);
		}
		input->allocates |= key->source.state != NULL || key->hash != NULL;
	}
	input->start = source_of(own->start.expression, node);
	input->end = source_of(own->end.expression, node);
	input->allocates |= input->start.state != NULL ||
						input->end.state != NULL || own->start.is_range;
	input->has_one_source = equal(own->start.expression, own->end.expression);
}

/* Whether no row is left.  If one is, input_next() will still return it. */
bool
input_is_empty(Input *input)
{
	if (input->next == NULL)
		input->next = ExecProcNode(input->plan);
	return TupIsNull(input->next);
}

/*
 * Puts a row into the input's part of the scan tuple.  It may lack the input's
 * last columns.
 */
void
input_take_row(const Input *input, TupleTableSlot *row)
{
	Datum *values = input->scan->tts_values + input->first_column;
	bool *nulls = input->scan->tts_isnull + input->first_column;
	const Datum *own_values = row->tts_values;
	const bool *own_nulls = row->tts_isnull;
	const int *used = input->used;
	int count = input->nused;

	/* A table's next rows lie before this one on its page. */
	if (TTS_IS_BUFFERTUPLE(row) && ((HeapTupleTableSlot *) row)->tuple != NULL)
		cache_fetch((char *) ((HeapTupleTableSlot *) row)->tuple->t_data - 512);
	while (count > 0 && used[count - 1] >= row->tts_tupleDescriptor->natts)
		count--;
	if (count > 0)
		slot_getsomeattrs(row, used[count - 1] + 1);
	for (int i = 0; i < count; i++)
	{
		int at = used[i];

		values[at] = own_values[at];
		nulls[at] = own_nulls[at];
	}
}

/* Makes that part of the scan tuple null. */
void
input_take_nulls(const Input *input)
{
	memset(input->scan->tts_isnull + input->first_column, true,
		   input->ncolumns * sizeof(bool));
}

static inline NullableDatum
evaluate(const Input *input, const Source *source)
{
	NullableDatum result = {.isnull = true};

	if (source->column >= 0)
		return (NullableDatum){input->scan->tts_values[source->column],
							   input->scan->tts_isnull[source->column]};
	if (source->state != NULL)
		result.value = ExecEvalExprSwitchContext(source->state, input->context,
												 &result.isnull);
	return result;
}

static inline int64
as_integer(Datum value, const Source *source)
{
	if (source->length == sizeof(int64))
		return DatumGetInt64(value);
	return source->length == sizeof(int32) ? DatumGetInt32(value)
										   : DatumGetInt16(value);
}

/* Returns false for a null that equals nothing. */
static inline bool
find_code(const Input *input, int64 *result)
{
	uint64 code = 0;

	for (int i = 0; i < input->nkeys; i++)
	{
		const KeySource *key = &input->keys[i];
		NullableDatum found = evaluate(input, &key->source);

		code *= CODE_MULTIPLIER;
		if (found.isnull && !key->null_is_equal)
			return false;
		if (found.isnull)
			code += NULL_CODE;
		else if (key->hash == NULL)
			code += as_integer(found.value, &key->source);
		else
		{
			MemoryContext caller =
				MemoryContextSwitchTo(input->context->ecxt_per_tuple_memory);

			code += DatumGetUInt32(
				FunctionCall1Coll(key->hash, key->collation, found.value));
			MemoryContextSwitchTo(caller);
		}
	}
	*result = (int64) code;
	return true;
}

/* Bit n says whether the nth key of IS NOT DISTINCT FROM is null. */
int
input_null_keys(const Input *input)
{
	int nulls = 0;

	for (int i = input->nkeys - 1; i >= 0; i--)
		if (input->keys[i].null_is_equal)
			nulls = nulls << 1 | evaluate(input, &input->keys[i].source).isnull;
	return nulls;
}

/* As the server's comparisons do.  What is out of range becomes infinite. */
static int64
convert(int64 time, const JoinBound *bound)
{
	int overflow;

	if (bound->type == TIMESTAMPOID)
		return timestamp2timestamptz_opt_overflow(time, &overflow);
	if (bound->compared_as == TIMESTAMPOID)
		return date2timestamp_opt_overflow((DateADT) time, &overflow);
	return date2timestamptz_opt_overflow((DateADT) time, &overflow);
}

/* Returns false for a null that matches nothing.  A missing bound is left. */
static inline bool
find_bound(NullableDatum found, const Source *source, const JoinBound *bound,
		   int64 *time)
{
	if (unlikely(found.isnull))
	{
		if (bound->expression == NULL)
			return true;
		*time = bound->if_null == NULL_IS_LEAST ? PG_INT64_MIN : PG_INT64_MAX;
		return bound->if_null != NULL_MATCHES_NOTHING;
	}
	*time = as_integer(found.value, source);
	if (bound->type != bound->compared_as && bound->compared_as != INT8OID)
		*time = convert(*time, bound);
	return true;
}

static bool
find_range(const Input *input, NullableDatum found, Oid type, Extent *extent)
{
	TimeColumns time = {.element_type = type};
	MemoryContext caller;
	Period period;

	if (found.isnull)
		return false;
	caller = MemoryContextSwitchTo(input->context->ecxt_per_tuple_memory);
	period = period_from_range(&time, found.value);
	MemoryContextSwitchTo(caller);
	extent->start = period.start;
	extent->end = period.end;
	return !(period.flags & PERIOD_EMPTY);
}

static inline bool
find_period(const Input *input, const SideConditions *own, Extent *extent)
{
	NullableDatum start = evaluate(input, &input->start);

	if (own->start.is_range)
		return find_range(input, start, own->start.type, extent);
	return find_bound(start, &input->start, &own->start, &extent->start) &&
		   find_bound(input->has_one_source ? start
											: evaluate(input, &input->end),
					  &input->end, &own->end, &extent->end);
}

/*
 * Settles what a tie with one of an outer row's bounds would mean, by moving
 * the bound inward if it would fail.  Returns whether that is left in doubt, as
 * it is at the extremes, where infinity and null are not told apart.
 */
static inline bool
settle_tie(int64 *time, const JoinBound *bound, int inward)
{
	if (bound->if_tie == TIE_UNKNOWN || *time == PG_INT64_MIN ||
		*time == PG_INT64_MAX)
		return true;
	if (bound->if_tie == TIE_FAILS)
		*time += inward;
	return false;
}

static Extent
reversed(Extent extent)
{
	uint8 flags = EXTENT_CAN_MATCH;

	if (extent.flags & EXTENT_START_IN_DOUBT)
		flags |= EXTENT_END_IN_DOUBT;
	if (extent.flags & EXTENT_END_IN_DOUBT)
		flags |= EXTENT_START_IN_DOUBT;
	return (Extent){extent.code, ~extent.end, ~extent.start, flags};
}

/* Works out the extent of the input's row in the scan tuple. */
void
input_find_extent(const Input *input, Extent *extent)
{
	const SideConditions *own = &input->conditions->sides[input->side];

	*extent = (Extent){0, PG_INT64_MIN, PG_INT64_MAX, EXTENT_CAN_MATCH};
	if (!find_code(input, &extent->code) || !find_period(input, own, extent))
	{
		*extent = (Extent){0};
		return;
	}
	if (input->side == OUTER_SIDE)
	{
		if (settle_tie(&extent->start, &own->start, 1))
			extent->flags |= EXTENT_START_IN_DOUBT;
		if (settle_tie(&extent->end, &own->end, -1))
			extent->flags |= EXTENT_END_IN_DOUBT;
	}
	if (input->conditions->order == ORDER_LATEST_FIRST)
		*extent = reversed(*extent);
}

/*
 * Writes the row in the scan tuple to a tape: the length of the rest, the
 * extent and the needed columns.  Numbers take only the bytes that they need.
 */
void
input_write(Input *input, Extent extent, LogicalTape *tape)
{
	const TupleTableSlot *scan = input->scan;
	StringInfo record = &input->record;

	CHECK_FOR_INTERRUPTS();
	record->len = sizeof(int);
	put_byte(record, extent.flags);
	put_signed(record, extent.code);
	put_signed(record, extent.start);
	put_unsigned(record, (uint64) extent.end - (uint64) extent.start);
	for (const int *at = input->needed; at < input->needed + input->nneeded;
		 at++)
	{
		const FormData_pg_attribute *column =
			TupleDescAttr(scan->tts_tupleDescriptor, *at);
		Datum value = scan->tts_values[*at];
		bool is_null = scan->tts_isnull[*at];
		char *end;

		put_byte(record, is_null			? STORED_NULL
						 : column->attbyval ? STORED_NUMBER
											: STORED_SERIALIZED);
		if (is_null)
			continue;
		if (column->attbyval)
		{
			put_signed(record, DatumGetInt64(value));
			continue;
		}
		end = put_room(record, (int) datumEstimateSpace(value, false, false,
														column->attlen));
		datumSerialize(value, false, false, column->attlen, &end);
		record->len = (int) (end - record->data);
	}
	*(int *) record->data = record->len - (int) sizeof(int);
	LogicalTapeWrite(tape, record->data, record->len);
}

/* Has the input return a tape's rows before any others, and then close it. */
void
input_read_first(Input *input, LogicalTape *tape)
{
	Assert(input->ntapes < lengthof(input->tapes));
	input->tapes[input->ntapes++] = tape;
}

static Datum
read_value(const Input *input, Reader *reader, bool *is_null)
{
	uint8 kind = get_byte(reader);
	MemoryContext caller;
	Datum value;
	char *next;

	*is_null = kind == STORED_NULL;
	if (kind != STORED_SERIALIZED)
		return *is_null ? 0 : Int64GetDatum(get_signed(reader));
	next = unconstify(char *, reader->at);
	caller = MemoryContextSwitchTo(input->context->ecxt_per_tuple_memory);
	value = datumRestore(&next, is_null);
	MemoryContextSwitchTo(caller);
	reader->at = next;
	return value;
}

static bool
read_tape(Input *input, LogicalTape *tape, Extent *extent)
{
	Reader reader;
	int length;

	CHECK_FOR_INTERRUPTS();
	if (LogicalTapeRead(tape, &length, sizeof(length)) == 0)
		return false;

	/* The record has been as long before, when it was written. */
	if (LogicalTapeRead(tape, input->record.data, length) != (Size) length)
		elog(ERROR, "unexpected end of tape");
	reader = reader_of((Bytes){input->record.data, length}, NULL);
	extent->flags = get_byte(&reader);
	extent->code = get_signed(&reader);
	extent->start = get_signed(&reader);
	extent->end = (int64) (extent->start + get_unsigned(&reader));
	ResetExprContext(input->context);
	for (const int *at = input->needed; at < input->needed + input->nneeded;
		 at++)
		input->scan->tts_values[*at] =
			read_value(input, &reader, &input->scan->tts_isnull[*at]);
	return true;
}

/*
 * Puts the next row into the scan tuple, where it lasts until the next call.
 * Returns false at the end.  It passes over rows that can't be in the result.
 */
bool
input_next(Input *input, Extent *extent)
{
	while (input->ntapes > 0)
		if (read_tape(input, input->tapes[input->ntapes - 1], extent))
			return true;
		else
			LogicalTapeClose(input->tapes[--input->ntapes]);

	while (!input->plan_has_ended && !input_is_empty(input))
	{
		if (input->allocates)
			ResetExprContext(input->context);
		input_take_row(input, input->next);
		input->next = NULL;
		input_find_extent(input, extent);
		if (input->keeps_unmatched || (extent->flags & EXTENT_CAN_MATCH))
			return true;
	}
	input->plan_has_ended = true;
	return false;
}

/* A plan whose parameters have changed starts again when it is next called. */
void
input_rescan(Input *input)
{
	while (input->ntapes > 0)
		LogicalTapeClose(input->tapes[--input->ntapes]);
	input->next = NULL;
	input->plan_has_ended = false;
	if (input->plan->chgParam == NULL)
		ExecReScan(input->plan);
}
