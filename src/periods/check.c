/*
 * check.c
 *	  The triggers that check references and capacities.
 *
 * As with an exclusion constraint, a writer first writes, and then looks at the
 * rows of its key, committed or not.  Of any two writers one thus sees the
 * other.  It waits only if the other's fate decides its own, and holds no lock
 * for a key.
 *
 * Two that see each other would wait for each other.  So before it waits, a
 * writer marks its write as one that it will check again, and the other
 * disregards that write.  A short mutex keeps both from doing so.
 */
#include "postgres.h"

#include "access/table.h"
#include "access/xact.h"
#include "catalog/pg_authid.h"
#include "catalog/pg_trigger.h"
#include "commands/trigger.h"
#include "common/hashfn.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/datum.h"
#include "utils/fmgrprotos.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/numeric.h"
#include "utils/snapmgr.h"

#include "core/compat.h"
#include "periods/internal.h"

/*
 * A statement's rows of one key are checked one by one until that has read so
 * many rows, and then all at once.  Checks that read only a few are not
 * counted.
 */
#define MANY_ROWS 4096
#define FEW_ROWS 16

/* A constraint, ready to be checked for the keys of one of its ends */
typedef struct Check
{
	const Declaration *near; /* on the children, or the rows that are counted */
	const Declaration *from; /* the end whose keys are asked about */
	TypeCacheEntry *type;
	Probe *rows;
	Probe *others; /* the parents or the limits; NULL for a fixed limit */
	List *fixed_limit;
	int64 rows_read; /* by the last check */
	HTAB *crowded;	 /* of Crowd; NULL while there are none */
} Check;

typedef struct Crowd
{
	uint64 hash; /* of a key's image */
	int64 rows_read;
	CommandId checked_before; /* the rows of earlier commands need no check */
} Crowd;

/* A row's values in the columns of a declaration */
typedef struct Declared
{
	Datum values[INDEX_MAX_KEYS + 3]; /* the key, the period, the amount */
	bool nulls[INDEX_MAX_KEYS + 3];
	const FormData_pg_attribute *columns[INDEX_MAX_KEYS + 3];
	int count;
} Declared;

static Datum
number(const char *text)
{
	return DirectFunctionCall3(numeric_in, CStringGetDatum(text), InvalidOid,
							   Int32GetDatum(-1));
}

/* Returns NULL for an other end that has outlived its constraint. */
static Check *
prepare_check(const Declaration *from)
{
	Declaration *other = other_end(from);
	bool is_far = is_kind(from, KIND_OTHER_END);
	const Declaration *far = is_far ? from : other;
	Check *check = palloc0(sizeof(Check));

	check->near = is_far ? other : from;
	check->from = from;
	if (check->near == NULL)
		return NULL;
	check->type = range_type_of(&check->near->side);
	if (far == NULL && (from->at_most == NULL || is_kind(from, KIND_REFERENCE)))
		ereport(
			ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg(
				"constraint \"%s\" of table \"%s\" has lost its trigger on the other table",
				from->name, get_rel_name(from->side.table)),
			errhint("Drop it with its drop_ function, and add it again."));
	if (is_kind(check->near, KIND_REFERENCE)
			? range_type_of(&far->side) != check->type
			: far != NULL && far->side.period != NIL)
		ereport(
			ERROR, errcode(ERRCODE_DATATYPE_MISMATCH),
			errmsg(
				"the periods of tables \"%s\" and \"%s\" have different types",
				get_rel_name(check->near->side.table),
				get_rel_name(far->side.table)));
	check->rows =
		probe_prepare(&check->near->side, &from->side, check->near->trigger);
	if (far != NULL)
		check->others = probe_prepare(&far->side, &from->side, far->trigger);
	else
	{
		Found *limit = palloc(sizeof(Found));

		*limit = (Found){.amount = number(from->at_most), .is_sure = true};
		check->fixed_limit = list_make1(limit);
	}
	return check;
}

/* With those, to remove a row could break a capacity. */
static void
refuse_negative_weights(const Check *check, List *rows)
{
	Datum zero = NumericGetDatum(int64_to_numeric(0));
	const Side *side = &check->near->side;
	ListCell *cell;

	foreach(cell, rows)
	{
		const Found *row = lfirst(cell);

		if (row->is_sure && row->amount != 0 &&
			DatumGetBool(DirectFunctionCall2(numeric_lt, row->amount, zero)))
			ereport(ERROR, errcode(ERRCODE_CHECK_VIOLATION),
					errmsg("weight \"%s\" of table \"%s\" must not be negative",
						   side->amount, get_rel_name(side->table)));
	}
}

static Verdict
judge(Check *check, const Datum *key, RangeType *range, bool heeds_marks)
{
	Verdict verdict = {VERDICT_HOLDS};
	List *others = check->fixed_limit;
	List *rows = NIL;

	PushActiveSnapshot(GetLatestSnapshot());
	if (check->others != NULL)
		others = probe_rows(check->others, key, range, heeds_marks);
	if (!is_kind(check->near, KIND_REFERENCE))
	{
		rows = probe_rows(check->rows, key, range, heeds_marks);
		refuse_negative_weights(check, rows);
		verdict = judge_capacity(check->type, rows, others, range);
	}
	else if (!is_surely_covered(check->type, others, range))
	{
		rows = probe_rows(check->rows, key, range, heeds_marks);
		verdict = judge_reference(check->type, rows, others, range);
	}
	PopActiveSnapshot();
	check->rows_read = list_length(rows) + list_length(others);
	return verdict;
}

static void
mark_version(const Check *check, TupleTableSlot *slot, Oid leaf, bool is_marked)
{
	LOCKTAG tag;

	if (TupIsNull(slot))
		return;
	tag = waiting_mark(check->from->trigger, leaf, &slot->tts_tid);
	if (is_marked)
		LockAcquire(&tag, ExclusiveLock, false, false);
	else
		LockRelease(&tag, ExclusiveLock, false);
}

static void
mark_write(const Check *check, const TriggerData *write, bool is_marked)
{
	if (write == NULL)
		return;
	mark_version(check, write->tg_trigslot,
				 RelationGetRelid(write->tg_relation), is_marked);
	mark_version(check, write->tg_newslot, RelationGetRelid(write->tg_relation),
				 is_marked);
}

/* Judges until no other transaction's fate matters.  "write" may be NULL. */
static Verdict
await_verdict(Check *check, const Datum *key, RangeType *range,
			  const TriggerData *write)
{
	Verdict verdict = judge(check, key, range, false);
	bool is_marked = false;

	while (verdict.kind == VERDICT_UNSURE)
	{
		CHECK_FOR_INTERRUPTS();
		LockDatabaseObject(TriggerRelationId, check->near->trigger, 1,
						   ExclusiveLock);
		if (is_marked)
			mark_write(check, write, false);
		verdict = judge(check, key, range, true);
		is_marked = verdict.kind == VERDICT_UNSURE;
		if (is_marked)
			mark_write(check, write, true);
		UnlockDatabaseObject(TriggerRelationId, check->near->trigger, 1,
							 ExclusiveLock);
		if (is_marked && TransactionIdIsValid(verdict.writer))
			XactLockTableWait(verdict.writer, NULL, NULL, XLTW_None);
	}
	return verdict;
}

/* Names the key and the period, to one who may see the rows behind them. */
static int
describe_failure(const Check *check, const Datum *key, RangeType *period)
{
	const Side *side = &check->from->side;
	bool is_reference = is_kind(check->near, KIND_REFERENCE);
	char *when = value_text(RangeTypePGetDatum(period), check->type->type_id);
	StringInfoData values;
	ListCell *cell;

	if (!may_read_all(check->near->side.table) ||
		(is_reference && !may_read_all(check->near->other)))
		return 0;
	initStringInfo(&values);
	foreach(cell, side->key)
		appendStringInfo(
			&values, "%s%s", values.len > 0 ? ", " : "",
			value_text(key[foreach_current_index(cell)],
					   get_atttype(side->table,
								   get_attnum(side->table, lfirst(cell)))));
	if (is_reference)
		return errdetail(
			"Key (%s)=(%s) is not present in table \"%s\" during %s.",
			quoted_names(check->near->side.key, ""), values.data,
			get_rel_name(check->near->other), when);
	return errdetail(is_kind(check->near, KIND_PERIOD)
						 ? "Key (%s)=(%s) has several rows during %s."
						 : "Key (%s)=(%s) is too full during %s.",
					 quoted_names(check->near->side.key, ""), values.data,
					 when);
}

static void
enforce(Check *check, const Datum *key, RangeType *range,
		const TriggerData *write)
{
	Verdict verdict = await_verdict(check, key, range, write);
	const Declaration *near = check->near;

	if (verdict.kind == VERDICT_HOLDS)
		return;
	ereport(
		ERROR,
		errcode(is_kind(near, KIND_REFERENCE) ? ERRCODE_FOREIGN_KEY_VIOLATION
											  : ERRCODE_EXCLUSION_VIOLATION),
		errmsg("rows of table \"%s\" violate %s \"%s\"",
			   get_rel_name(near->side.table), near->kind, near->name),
		describe_failure(check, key, verdict.period),
		errtableconstraint(table_open(near->side.table, NoLock), near->name));
}

static void
read_declared(const Side *side, Relation relation, TupleTableSlot *slot,
			  Declared *row)
{
	List *names = all_columns(side);
	ListCell *cell;

	row->count = list_length(names);
	foreach(cell, names)
	{
		AttrNumber column =
			get_attnum(RelationGetRelid(relation), lfirst(cell));
		int i = foreach_current_index(cell);

		row->values[i] = slot_getattr(slot, column, &row->nulls[i]);
		row->columns[i] = TupleDescAttr(RelationGetDescr(relation), column - 1);
	}
}

/* The image of its first columns */
static StringInfoData
image_of_declared(const Declared *row, int count)
{
	StringInfoData image;

	initStringInfo(&image);
	for (int i = 0; i < count; i++)
		image_append(&image, row->columns[i], row->values[i], row->nulls[i]);
	return image;
}

static bool
same_declared(const Declared *left, const Declared *right)
{
	for (int i = 0; i < left->count; i++)
		if (!same_value(left->columns[i], left->values[i], left->nulls[i],
						right->values[i], right->nulls[i]))
			return false;
	return true;
}

/* With HASH_FIND, returns NULL if the key has no entry. */
static Crowd *
crowd_of(Check *check, const Declared *row, HASHACTION action)
{
	HASHCTL options = {.keysize = sizeof(uint64),
					   .entrysize = sizeof(Crowd),
					   .hcxt = GetMemoryChunkContext(check)};
	StringInfoData image;
	Crowd *crowd;
	uint64 hash;
	bool found;

	if (check->crowded == NULL && action == HASH_FIND)
		return NULL;
	if (check->crowded == NULL)
		check->crowded = hash_create("mvbt crowded keys", 16, &options,
									 HASH_ELEM | HASH_BLOBS | HASH_CONTEXT);
	image = image_of_declared(row, list_length(check->from->side.key));
	hash = hash_bytes_extended((unsigned char *) image.data, image.len,
							   (uint64) MyStartTimestamp);
	crowd = hash_search(check->crowded, &hash, action, &found);
	if (crowd != NULL && !found)
		*crowd = (Crowd){hash, 0, FirstCommandId};
	return crowd;
}

/* Checks a row that was added, so that many of one key take no square time. */
static void
check_new_row(Check *check, const Declared *row, RangeType *range,
			  const TriggerData *write, TupleTableSlot *slot)
{
	Crowd *crowd = crowd_of(check, row, HASH_FIND);
	HeapTupleHeader header = ExecFetchSlotHeapTuple(slot, false, NULL)->t_data;

	if (crowd != NULL &&
		TransactionIdIsCurrentTransactionId(HeapTupleHeaderGetXmin(header)) &&
		HeapTupleHeaderGetCmin(header) < crowd->checked_before)
		return;
	if (crowd != NULL && crowd->rows_read > MANY_ROWS)
	{
		CommandCounterIncrement();
		enforce(check, row->values, all_time(check->type), write);
		*crowd = (Crowd){crowd->hash, 0, GetCurrentCommandId(false)};
		return;
	}
	enforce(check, row->values, range, write);
	if (check->rows_read > FEW_ROWS)
		crowd_of(check, row, HASH_ENTER)->rows_read += check->rows_read;
}

/*
 * Checks the key and period that a write concerns.  The row may have changed
 * again by now, but an update that keeps these values relies on this check.
 */
static void
check_write(Check *check, const TriggerData *write)
{
	const Side *side = &check->from->side;
	bool is_far = check->from != check->near;
	bool is_update = TRIGGER_FIRED_BY_UPDATE(write->tg_event);
	TupleTableSlot *slot =
		is_update && !is_far ? write->tg_newslot : write->tg_trigslot;
	int keys = list_length(side->key);
	RangeType *range = all_time(check->type);
	Declared row;
	Declared other;

	read_declared(side, write->tg_relation, slot, &row);
	if (is_update)
		read_declared(side, write->tg_relation,
					  is_far ? write->tg_newslot : write->tg_trigslot, &other);
	if ((is_update && same_declared(&row, &other)) ||
		memchr(row.nulls, true, keys) != NULL)
		return;
	if (side->period != NIL)
		range = range_of_columns(check->type, list_length(side->period),
								 row.values + keys, row.nulls + keys);
	if (range != NULL && is_far)
		enforce(check, row.values, range, write);
	else if (range != NULL)
		check_new_row(check, &row, range, write, slot);
}

static TriggerData *
trigger_data(FunctionCallInfo fcinfo, bool for_rows)
{
	TriggerData *data = (TriggerData *) fcinfo->context;

	if (!CALLED_AS_TRIGGER(fcinfo) || !TRIGGER_FIRED_AFTER(data->tg_event) ||
		(TRIGGER_FIRED_FOR_ROW(data->tg_event) != 0) != for_rows)
		ereport(ERROR, errcode(ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED),
				errmsg("function must be called as an AFTER trigger"));
	return data;
}

PG_FUNCTION_INFO_V1(mvbt_check_periods);

/* The function of a declaration's trigger */
Datum
mvbt_check_periods(PG_FUNCTION_ARGS)
{
	TriggerData *write = trigger_data(fcinfo, true);
	FmgrInfo *site = fcinfo->flinfo;

	if (site->fn_extra == NULL)
	{
		MemoryContext caller = MemoryContextSwitchTo(site->fn_mcxt);

		site->fn_extra = prepare_check(
			declaration_of_trigger(write->tg_relation, write->tg_trigger));
		MemoryContextSwitchTo(caller);
	}
	if (site->fn_extra != NULL)
		check_write(site->fn_extra, write);
	return PointerGetDatum(NULL);
}

/*
 * Checks a constraint, given either of its ends, for the keys of all rows in
 * "part": the first table, or one of its partitions, or InvalidOid for that
 * table.  The writers of both tables are locked out.
 */
void
check_all_rows(const Declaration *declaration, Oid part)
{
	const Declaration *near = is_kind(declaration, KIND_OTHER_END)
								  ? other_end(declaration)
								  : declaration;
	MemoryContext scratch = AllocSetContextCreate(
		CurrentMemoryContext, "mvbt check", ALLOCSET_DEFAULT_SIZES);
	const char *key;
	SavedRole caller;
	Check *check;
	Rows *keys;

	if (near == NULL)
		return;
	lock_with_partitions(near->side.table, ShareRowExclusiveLock);
	if (OidIsValid(near->other))
		lock_with_partitions(near->other, ShareRowExclusiveLock);
	CommandCounterIncrement();
	check = prepare_check(near);
	key = near->side.key != NIL ? quoted_names(near->side.key, "") : "1";
	caller = switch_to_role(BOOTSTRAP_SUPERUSERID, true);
	PushActiveSnapshot(GetLatestSnapshot());
	keys = query_rows(
		"keys",
		psprintf("SELECT DISTINCT %s FROM %s WHERE num_nulls(%s) = 0", key,
				 rows_of(OidIsValid(part) ? part : near->side.table), key),
		NULL);
	PopActiveSnapshot();
	restore_role(caller);
	while (next_row(keys))
	{
		MemoryContext outer = MemoryContextSwitchTo(scratch);

		enforce(check, keys->slot->tts_values, all_time(check->type), NULL);
		MemoryContextSwitchTo(outer);
		MemoryContextReset(scratch);
	}
	end_rows(keys);
	MemoryContextDelete(scratch);
}

PG_FUNCTION_INFO_V1(mvbt_check_truncate);

/* The trigger after TRUNCATE of a parent or a table of limits */
Datum
mvbt_check_truncate(PG_FUNCTION_ARGS)
{
	check_after_removal(
		RelationGetRelid(trigger_data(fcinfo, false)->tg_relation));
	return PointerGetDatum(NULL);
}
