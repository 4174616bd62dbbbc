/*
 * probe.c
 *	  Finding a key's rows in a period, committed or not.
 *
 * A constraint must see every writer's rows, whatever the isolation level and
 * the row policies.  A dirty snapshot alone could miss a row that is updated
 * during the scan: the old version is dead when we get to it, and the new one
 * was indexed behind us.  So we look at all versions that are not yet garbage,
 * and compare the dirty snapshot with an ordinary one from before the scan.  A
 * row on which they agree is sure.
 */
#include "postgres.h"

#include "access/table.h"
#include "access/tableam.h"
#include "catalog/pg_operator.h"
#include "common/hashfn.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "utils/builtins.h"
#include "utils/datum.h"
#include "utils/fmgrprotos.h"
#include "utils/lsyscache.h"
#include "utils/numeric.h"
#include "utils/snapmgr.h"
#include "utils/syscache.h"

#include "core/compat.h"
#include "periods/internal.h"

/* How an index is searched */
typedef struct IndexSearch
{
	Oid index; /* InvalidOid for a scan of the table */
	int count;
	ScanKeyData keys[INDEX_MAX_KEYS];
	int sources[INDEX_MAX_KEYS]; /* places in the key; -1 for the period */
} IndexSearch;

/* One of the relations that store a side's rows */
typedef struct Leaf
{
	Oid relid;
	AttrNumber columns[INDEX_MAX_KEYS + 2]; /* the key's, the period's */
	AttrNumber amount;
	IndexSearch *search;
} Leaf;

struct Probe
{
	const Side *side;
	Oid trigger; /* the side's own */
	TypeCacheEntry *range_type;
	Oid operators[INDEX_MAX_KEYS]; /* "column = value" for each of the key */
	FmgrInfo *equal;
	Oid collations[INDEX_MAX_KEYS];
	List *leaves;
};

/* One scan of a leaf */
typedef struct Look
{
	const Probe *probe;
	const Leaf *leaf;
	const Datum *key;
	RangeType *range;
	bool heeds_marks;
	Relation relation;
	TupleTableSlot *slot;
} Look;

static TypeCacheEntry *
ordered_type(Oid table, const char *column)
{
	return lookup_type_cache(get_atttype(table, get_attnum(table, column)),
							 TYPECACHE_BTREE_OPFAMILY);
}

/* The operators that compare a side's key with that of the asker's rows */
static void
find_operators(const Side *side, const Side *asker, Oid *operators)
{
	for (int i = 0; i < list_length(side->key); i++)
	{
		TypeCacheEntry *own = ordered_type(side->table, list_nth(side->key, i));
		TypeCacheEntry *other =
			ordered_type(asker->table, list_nth(asker->key, i));

		operators[i] =
			get_opfamily_member(own->btree_opf, own->btree_opintype,
								other->btree_opintype, BTEqualStrategyNumber);
		if (!OidIsValid(operators[i]) ||
			(IsPolymorphicType(own->btree_opintype) &&
			 getBaseType(own->type_id) != getBaseType(other->type_id)))
			ereport(
				ERROR, errcode(ERRCODE_DATATYPE_MISMATCH),
				errmsg(
					"key column \"%s\" of type %s cannot be compared with type %s",
					(char *) list_nth(side->key, i),
					format_type_be(own->type_id),
					format_type_be(other->type_id)));
	}
}

static bool
is_column(Node *node, Relation index, const char *name)
{
	Var *column = (Var *) strip_implicit_coercions(node);

	return IsA(column, Var) &&
		   column->varattno == get_attnum(index->rd_index->indrelid, name);
}

/* Is the expression "range(start, end)", perhaps with '[)'? */
static bool
makes_period(Node *node, const Side *side, Relation index)
{
	FuncExpr *call = (FuncExpr *) node;
	Const *flags;

	if (!IsA(call, FuncExpr) || list_length(call->args) < 2 ||
		list_length(side->period) != 2 ||
		call->funcresulttype != range_type_of(side)->type_id ||
		strcmp(get_func_name(call->funcid),
			   NameStr(((Form_pg_type) GETSTRUCT(SearchSysCacheCopy1(
							TYPEOID, ObjectIdGetDatum(call->funcresulttype))))
						   ->typname)) != 0 ||
		!is_column(linitial(call->args), index, linitial(side->period)) ||
		!is_column(lsecond(call->args), index, lsecond(side->period)))
		return false;
	flags = llast(call->args);
	return list_length(call->args) == 2 ||
		   (IsA(flags, Const) && flags->consttype == TEXTOID &&
			!flags->constisnull &&
			strcmp(TextDatumGetCString(flags->constvalue), "[)") == 0);
}

/* The place in the key of an index's column; -1 for the period, else -2. */
static int
source_of(const Side *side, Relation index, int position, Node *expression)
{
	Oid relid = index->rd_index->indrelid;
	AttrNumber number = index->rd_index->indkey.values[position];
	ListCell *cell;
	Oid unused;
	int32 modifier;
	Oid collation;

	if (number == 0)
		return makes_period(expression, side, index) ? -1 : -2;
	if (list_length(side->period) == 1 &&
		number == get_attnum(relid, linitial(side->period)))
		return -1;
	get_atttypetypmodcoll(relid, number, &unused, &modifier, &collation);
	foreach(cell, side->key)
		if (number == get_attnum(relid, lfirst(cell)) &&
			index->rd_indcollation[position] == collation)
			return foreach_current_index(cell);
	return -2;
}

/* The conditions that an index takes on its leading columns */
static IndexSearch *
plan_search(const Side *side, const Oid *operators, Relation index)
{
	IndexSearch *search = palloc0(sizeof(IndexSearch));
	List *expressions = RelationGetIndexExpressions(index);

	if (!index->rd_index->indisvalid || index->rd_indam->amgettuple == NULL ||
		RelationGetIndexPredicate(index) != NIL)
		return search;
	search->index = RelationGetRelid(index);
	for (int i = 0; i < index->rd_index->indnkeyatts; i++, search->count++)
	{
		int source = source_of(
			side, index, i, expressions != NIL ? linitial(expressions) : NULL);
		Oid operator= source >= 0 ? operators[source] : OID_RANGE_OVERLAP_OP;
		int strategy;
		Oid left;
		Oid right;

		if (source < -1 || !op_in_opfamily(operator, index->rd_opfamily[i]))
			break;
		if (index->rd_index->indkey.values[i] == 0)
			expressions = list_delete_first(expressions);
		get_op_opfamily_properties(operator, index->rd_opfamily[i], false,
								   &strategy, &left, &right);
		ScanKeyEntryInitialize(&search->keys[i], 0, (AttrNumber) (i + 1),
							   strategy, right, index->rd_indcollation[i],
							   get_opcode(operator), 0);
		search->sources[i] = source;
	}
	return search;
}

static IndexSearch *
best_search(const Side *side, const Oid *operators, Oid relid)
{
	Relation relation = table_open(relid, AccessShareLock);
	IndexSearch *best = palloc0(sizeof(IndexSearch));
	ListCell *cell;

	foreach(cell, RelationGetIndexList(relation))
	{
		Relation index = index_open(lfirst_oid(cell), AccessShareLock);
		IndexSearch *search = plan_search(side, operators, index);

		if (search->count > best->count)
			best = search;
		index_close(index, NoLock);
	}
	table_close(relation, NoLock);
	return best;
}

/*
 * Says of an index that is on just a side's key and period, in any order, which
 * operator a probe uses on each column.  Returns false for any other index.
 */
bool
is_index_on(const Side *side, Relation index, Oid *functions)
{
	Oid operators[INDEX_MAX_KEYS];
	IndexSearch *search;
	Bitmapset *sources = NULL;

	find_operators(side, side, operators);
	search = plan_search(side, operators, index);
	for (int i = 0; i < search->count; i++)
	{
		functions[i] = search->keys[i].sk_func.fn_oid;
		sources = bms_add_member(sources, search->sources[i] + 1);
	}
	return bms_num_members(sources) == index->rd_index->indnkeyatts &&
		   index->rd_index->indnkeyatts == list_length(side->key) + 1 &&
		   bms_is_member(0, sources);
}

/*
 * Prepares to look in a side's table for the keys of the asker's rows.
 * "trigger" is the side's own.  Fails if their types don't fit.
 */
Probe *
probe_prepare(const Side *side, const Side *asker, Oid trigger)
{
	Probe *probe = palloc0(sizeof(Probe));
	List *names = list_concat_copy(side->key, side->period);
	ListCell *relid;
	ListCell *cell;

	probe->side = side;
	probe->trigger = trigger;
	probe->range_type = side->period != NIL ? range_type_of(side) : NULL;
	probe->equal = palloc(sizeof(FmgrInfo) * list_length(side->key));
	find_operators(side, asker, probe->operators);
	foreach(cell, side->key)
	{
		int i = foreach_current_index(cell);
		int32 modifier;
		Oid type;

		fmgr_info(get_opcode(probe->operators[i]), &probe->equal[i]);
		get_atttypetypmodcoll(side->table,
							  get_attnum(side->table, lfirst(cell)), &type,
							  &modifier, &probe->collations[i]);
	}
	foreach(relid, storing_tables(side->table))
	{
		Leaf *leaf = palloc0(sizeof(Leaf));

		leaf->relid = lfirst_oid(relid);
		foreach(cell, names)
			leaf->columns[foreach_current_index(cell)] =
				get_attnum(leaf->relid, lfirst(cell));
		if (side->amount != NULL)
			leaf->amount = get_attnum(leaf->relid, side->amount);
		leaf->search = best_search(side, probe->operators, leaf->relid);
		probe->leaves = lappend(probe->leaves, leaf);
	}
	return probe;
}

/*
 * The lock that a writer holds on a row version that it made or removed, while
 * it waits to check that write again.  "trigger" is the declaration's.
 */
LOCKTAG
waiting_mark(Oid trigger, Oid leaf, ItemPointer tid)
{
	LOCKTAG tag;

	SET_LOCKTAG_ADVISORY(tag, hash_combine(hash_uint32(MyDatabaseId), trigger),
						 leaf, ItemPointerGetBlockNumber(tid),
						 ItemPointerGetOffsetNumber(tid));
	tag.locktag_type = LOCKTAG_USERLOCK;
	return tag;
}

static bool
is_marked(const Look *look)
{
	LOCKTAG tag = waiting_mark(look->probe->trigger, look->leaf->relid,
							   &look->slot->tts_tid);

	if (LockAcquire(&tag, ShareLock, false, true) == LOCKACQUIRE_NOT_AVAIL)
		return true;
	LockRelease(&tag, ShareLock, false);
	return false;
}

/*
 * Fills in how sure the row in the slot is.  Returns false if it is not there.
 */
static bool
judge_presence(const Look *look, Found *found)
{
	Snapshot before = GetActiveSnapshot();
	HeapTupleHeader header =
		ExecFetchSlotHeapTuple(look->slot, false, NULL)->t_data;
	bool was =
		table_tuple_satisfies_snapshot(look->relation, look->slot, before);
	TransactionId maker = HeapTupleHeaderGetXmin(header);
	bool is_own = TransactionIdIsCurrentTransactionId(maker);
	SnapshotData dirty;

	InitDirtySnapshot(dirty);
	if (!table_tuple_satisfies_snapshot(look->relation, look->slot, &dirty))
	{
		if (!HeapTupleHeaderXminInvalid(header) &&
			TransactionIdIsCurrentTransactionId(
				HeapTupleHeaderGetUpdateXid(header)))
			return false;
		return was || (!is_own && XidInMVCCSnapshot(maker, before) &&
					   TransactionIdDidCommit(maker));
	}
	found->writer = TransactionIdIsValid(dirty.xmin) ? dirty.xmin : dirty.xmax;
	found->is_sure = !TransactionIdIsValid(found->writer) && (was || is_own);

	/* A write that is marked will be checked again, and counts as not made. */
	if (TransactionIdIsValid(found->writer) && look->heeds_marks &&
		is_marked(look))
	{
		found->is_sure = was;
		return !TransactionIdIsValid(dirty.xmin);
	}
	return true;
}

static Datum
amount_in(const Look *look)
{
	AttrNumber column = look->leaf->amount;
	bool is_null;
	Datum value = slot_getattr(look->slot, column, &is_null);

	if (is_null)
		return 0;
	switch (getBaseType(
		TupleDescAttr(look->slot->tts_tupleDescriptor, column - 1)->atttypid))
	{
		case INT2OID:
			return DirectFunctionCall1(int2_numeric, value);
		case INT4OID:
			return DirectFunctionCall1(int4_numeric, value);
		case INT8OID:
			return DirectFunctionCall1(int8_numeric, value);
		case NUMERICOID:
			return PointerGetDatum(PG_DETOAST_DATUM_COPY(value));
		default:
			refuse_amount(look->probe->side);
			return 0;
	}
}

/* The error for an amount column of another type than those above */
void
refuse_amount(const Side *side)
{
	ereport(
		ERROR, errcode(ERRCODE_DATATYPE_MISMATCH),
		errmsg("column \"%s\" of table \"%s\" must be an integer or numeric",
			   side->amount, get_rel_name(side->table)));
}

/* The row in the slot, or NULL if it does not match or is not there. */
static Found *
read_row(const Look *look)
{
	const Probe *probe = look->probe;
	int keys = list_length(probe->side->key);
	int bounds = list_length(probe->side->period);
	Datum values[INDEX_MAX_KEYS + 2];
	bool nulls[INDEX_MAX_KEYS + 2];
	Found found = {0};

	/* A dead row's long values may be gone, so this comes first. */
	if (!judge_presence(look, &found))
		return NULL;
	for (int i = 0; i < keys + bounds; i++)
	{
		values[i] = slot_getattr(look->slot, look->leaf->columns[i], &nulls[i]);
		if (i < keys && (nulls[i] || !DatumGetBool(FunctionCall2Coll(
										 &probe->equal[i], probe->collations[i],
										 values[i], look->key[i]))))
			return NULL;
	}
	if (bounds > 0)
	{
		found.range = range_of_columns(probe->range_type, bounds, values + keys,
									   nulls + keys);
		if (found.range == NULL ||
			!range_overlaps_internal(probe->range_type, found.range,
									 look->range))
			return NULL;
	}
	if (probe->side->amount != NULL)
		found.amount = amount_in(look);
	else
		found.amount = NumericGetDatum(int64_to_numeric(1));
	return memcpy(palloc(sizeof(Found)), &found, sizeof(Found));
}

static List *
add_row(List *rows, const Look *look)
{
	Found *found = read_row(look);

	CHECK_FOR_INTERRUPTS();
	return found != NULL ? lappend(rows, found) : rows;
}

static List *
add_by_index(List *rows, const Look *look, Snapshot snapshot)
{
	IndexSearch *search = look->leaf->search;
	Relation index = index_open(search->index, AccessShareLock);
	IndexScanDesc scan =
		compat_index_beginscan(look->relation, index, snapshot, search->count);

	for (int i = 0; i < search->count; i++)
		search->keys[i].sk_argument = search->sources[i] >= 0
										  ? look->key[search->sources[i]]
										  : RangeTypePGetDatum(look->range);
	index_rescan(scan, search->keys, search->count, NULL, 0);
	while (index_getnext_slot(scan, ForwardScanDirection, look->slot))
		rows = add_row(rows, look);
	index_endscan(scan);
	index_close(index, NoLock);
	return rows;
}

static List *
add_by_scan(List *rows, const Look *look, Snapshot snapshot)
{
	TableScanDesc scan = table_beginscan(look->relation, snapshot, 0, NULL);

	while (table_scan_getnextslot(scan, ForwardScanDirection, look->slot))
		rows = add_row(rows, look);
	table_endscan(scan);
	return rows;
}

/*
 * Returns a list of Found: the rows with that key, which has no nulls, whose
 * periods overlap the range.  The active snapshot must be a new one.  Only
 * whoever holds the constraint's mutex may heed the marks of waiting writers.
 */
List *
probe_rows(const Probe *probe, const Datum *key, RangeType *range,
		   bool heeds_marks)
{
	Look look = {probe, NULL, key, range, heeds_marks};
	List *rows = NIL;
	ListCell *cell;

	foreach(cell, probe->leaves)
	{
		SnapshotData remaining;

		look.leaf = lfirst(cell);
		look.relation = table_open(look.leaf->relid, NoLock);
		look.slot = table_slot_create(look.relation, NULL);
		InitNonVacuumableSnapshot(remaining, GlobalVisTestFor(look.relation));
		rows = (OidIsValid(look.leaf->search->index)
					? add_by_index
					: add_by_scan)(rows, &look, &remaining);
		ExecDropSingleTupleTableSlot(look.slot);
		table_close(look.relation, NoLock);
	}
	return rows;
}
