/*
 * results.c
 *	  The groups of the query's GROUP BY, in an SbtreeAggregate node.
 *
 * They are kept in order, in a search tree.  If there are far more than the
 * planner thought, their partial totals go into a tuplesort whenever the tree
 * is full, and are added up on the way out.  sbtree/scan/grouptotals.c says why
 * the index's own groups are kept in another way.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "executor/executor.h"
#include "utils/builtins.h"
#include "utils/datum.h"
#include "utils/memutils.h"
#include "utils/tuplesort.h"

#include "nodes/aggregate/execution.h"

/* A sorted tuple is a group's keys, its inputs, and its aggregates as bytea. */
struct ResultSpill
{
	MemoryContext context;
	Tuplesortstate *sort;
	TupleTableSlot *in;
	TupleTableSlot *out; /* the next part; empty at the end */
	StringInfoData partial;
};

static int
compare_keys(const AggregateScan *scan, const NullableDatum *x,
			 const NullableDatum *y)
{
	for (int i = 0; i < list_length(scan->grouping); i++)
	{
		int order = ApplySortComparator(x[i].value, x[i].isnull, y[i].value,
										y[i].isnull, &scan->orders[i]);

		if (order != 0)
			return order;
	}
	return 0;
}

static int
compare_results(const RBTNode *a, const RBTNode *b, void *scan)
{
	return compare_keys(scan, ((const ResultGroup *) a)->keys,
						((const ResultGroup *) b)->keys);
}

static void
keep_result(RBTNode *existing, const RBTNode *found, void *argument)
{
}

static RBTNode *
allocate_result(void *argument)
{
	return MemoryContextAlloc(((AggregateScan *) argument)->results_context,
							  sizeof(ResultGroup));
}

/* Start with no groups in memory, and free any that were there. */
void
results_begin(AggregateScan *scan)
{
	MemoryContext outer = MemoryContextSwitchTo(scan->results_context);

	MemoryContextReset(scan->results_context);
	scan->results = rbt_create(sizeof(ResultGroup), compare_results,
							   keep_result, allocate_result, NULL, scan);
	MemoryContextSwitchTo(outer);
}

static NullableDatum
copy_cell(Datum value, bool is_null, TupleDesc types, int column)
{
	Form_pg_attribute type = TupleDescAttr(types, column);

	return (NullableDatum){
		is_null ? 0 : datumCopy(value, type->attbyval, type->attlen), is_null};
}

/*
 * Like an Agg, a group keeps the columns of the first tuple that it met.  Those
 * are a slot's, from one on; its keys are the scan's.
 */
static void
begin_result(AggregateScan *scan, ResultGroup *result,
			 const TupleTableSlot *slot, int first)
{
	MemoryContext outer = MemoryContextSwitchTo(scan->results_context);
	int nkeys = list_length(scan->grouping);

	result->keys = palloc(nkeys * sizeof(NullableDatum));
	for (int i = 0; i < nkeys; i++)
		result->keys[i] = copy_cell(scan->keys[i].value, scan->keys[i].isnull,
									scan->key_types, i);
	result->inputs = palloc(scan->ninputs * sizeof(NullableDatum));
	for (int i = first; i < first + scan->ninputs; i++)
		result->inputs[i - first] =
			copy_cell(slot->tts_values[i], slot->tts_isnull[i],
					  slot->tts_tupleDescriptor, i);
	group_totals_init(&result->sum, scan->naggregates, false, scan->nslots);
	for (int i = 0; i < scan->naggregates; i++)
		result->sum.totals.columns[i].with_squares =
			scan->aggregates[i].statistic >= STATISTIC_VAR_POP;
	MemoryContextSwitchTo(outer);
}

static TupleDesc
spilled_types(const AggregateScan *scan)
{
	int nkeys = list_length(scan->grouping);
	TupleDesc types = CreateTemplateTupleDesc(nkeys + scan->ninputs + 1);
	TupleDesc inputs = scan->node.ss.ss_ScanTupleSlot->tts_tupleDescriptor;

	for (int i = 1; i <= nkeys; i++)
		TupleDescCopyEntry(types, (AttrNumber) i, scan->key_types,
						   (AttrNumber) i);
	for (int i = 1; i <= scan->ninputs; i++)
		TupleDescCopyEntry(types, (AttrNumber) (nkeys + i), inputs,
						   (AttrNumber) i);
	TupleDescInitEntry(types, (AttrNumber) types->natts, NULL, BYTEAOID, -1, 0);
	return types;
}

static ResultSpill *
begin_spill(const AggregateScan *scan)
{
	MemoryContext context =
		AllocSetContextCreate(MemoryContextGetParent(scan->results_context),
							  "sbtree spill", ALLOCSET_DEFAULT_SIZES);
	MemoryContext outer = MemoryContextSwitchTo(context);
	ResultSpill *spill = palloc(sizeof(ResultSpill));
	TupleDesc types = spilled_types(scan);
	int nkeys = list_length(scan->grouping);
	AttrNumber *columns = palloc(nkeys * sizeof(AttrNumber));
	Oid *collations = palloc(nkeys * sizeof(Oid));
	bool *nulls_first = palloc(nkeys * sizeof(bool));

	for (int i = 0; i < nkeys; i++)
	{
		columns[i] = (AttrNumber) (i + 1);
		collations[i] = scan->orders[i].ssup_collation;
		nulls_first[i] = scan->orders[i].ssup_nulls_first;
	}
	spill->context = context;
	spill->sort = tuplesort_begin_heap(
		types, nkeys, columns, scan->operators, collations, nulls_first,
		scan->kilobytes / 2, NULL, TUPLESORT_NONE);
	spill->in = MakeSingleTupleTableSlot(types, &TTSOpsVirtual);
	spill->out = MakeSingleTupleTableSlot(types, &TTSOpsMinimalTuple);
	initStringInfo(&spill->partial);
	MemoryContextSwitchTo(outer);
	return spill;
}

static void
spill_result(const AggregateScan *scan, const ResultGroup *result)
{
	TupleTableSlot *slot = ExecClearTuple(scan->spill->in);
	StringInfo partial = &scan->spill->partial;
	int nkeys = list_length(scan->grouping);
	int last = nkeys + scan->ninputs;

	for (int i = 0; i < last; i++)
	{
		NullableDatum cell =
			i < nkeys ? result->keys[i] : result->inputs[i - nkeys];

		slot->tts_values[i] = cell.value;
		slot->tts_isnull[i] = cell.isnull;
	}
	partial->len = VARHDRSZ;
	group_totals_write(partial, &result->sum);
	SET_VARSIZE(partial->data, partial->len);
	slot->tts_values[last] = PointerGetDatum(partial->data);
	slot->tts_isnull[last] = false;
	tuplesort_puttupleslot(scan->spill->sort, ExecStoreVirtualTuple(slot));
}

static void
spill_results(AggregateScan *scan)
{
	const RBTNode *node;

	if (scan->spill == NULL)
		scan->spill = begin_spill(scan);
	rbt_begin_iterate(scan->results, LeftRightWalk, &scan->iterator);
	while ((node = rbt_iterate(&scan->iterator)) != NULL)
		spill_result(scan, (const ResultGroup *) node);
	results_begin(scan);
}

/*
 * The group of scan->keys, to add to until the next call.  A new one copies its
 * input columns from the scan tuple.
 */
ResultGroup *
results_find(AggregateScan *scan)
{
	ResultGroup wanted = {.keys = scan->keys};
	ResultGroup *result;
	bool is_new;

	if (scan->grouping != NIL &&
		MemoryContextMemAllocated(scan->results_context, false) >
			(Size) scan->kilobytes * 1024 / 2)
		spill_results(scan);
	result = (ResultGroup *) rbt_insert(scan->results, &wanted.node, &is_new);
	if (is_new)
		begin_result(scan, result, scan->node.ss.ss_ScanTupleSlot, 0);
	return result;
}

/* Fetch the next part, and make its keys the scan's. */
static bool
next_part(AggregateScan *scan)
{
	TupleTableSlot *slot = scan->spill->out;

	if (!tuplesort_gettupleslot(scan->spill->sort, true, false, slot, NULL))
		return false;
	slot_getallattrs(slot);
	for (int i = 0; i < list_length(scan->grouping); i++)
		scan->keys[i] =
			(NullableDatum){slot->tts_values[i], slot->tts_isnull[i]};
	return true;
}

/* Go to the first group, after the last has been added to. */
void
results_finish(AggregateScan *scan)
{
	if (scan->spill == NULL)
	{
		rbt_begin_iterate(scan->results, LeftRightWalk, &scan->iterator);
		return;
	}
	spill_results(scan);
	tuplesort_performsort(scan->spill->sort);
	next_part(scan);
}

static void
add_part(const AggregateScan *scan, ResultGroup *result)
{
	const TupleTableSlot *slot = scan->spill->out;
	const bytea *part = DatumGetByteaPP(slot->tts_values[slot->tts_nvalid - 1]);
	MemoryContext outer = MemoryContextSwitchTo(scan->results_context);

	group_totals_add_partial(
		&result->sum, (Bytes){VARDATA_ANY(part), VARSIZE_ANY_EXHDR(part)});
	MemoryContextSwitchTo(outer);
}

/* The next group in their order, good until the next call, or NULL */
const ResultGroup *
results_next(AggregateScan *scan)
{
	ResultGroup *result;

	if (scan->spill == NULL)
		return (const ResultGroup *) rbt_iterate(&scan->iterator);
	if (TupIsNull(scan->spill->out))
		return NULL;

	results_begin(scan);
	result = (ResultGroup *) allocate_result(scan);
	begin_result(scan, result, scan->spill->out, list_length(scan->grouping));
	do
		add_part(scan, result);
	while (next_part(scan) &&
		   compare_keys(scan, scan->keys, result->keys) == 0);
	return result;
}

/* End any sort.  The next call of the node gathers the groups anew. */
void
results_end(AggregateScan *scan)
{
	if (scan->spill)
	{
		tuplesort_end(scan->spill->sort);
		MemoryContextDelete(scan->spill->context);
	}
	scan->spill = NULL;
	scan->results = NULL;
}
