/*
 * checks.c
 *	  Constraints, checked when all rows are back.
 *
 * No order of writes suits every constraint: think of two rows that swap a
 * unique value which may not be NULL.  So undo treats each unique, exclusion
 * and foreign key constraint as the server treats a deferrable one.  It notes
 * the rows that need a check, and later hands them to the server's own trigger
 * functions, which also deal with concurrent writers.
 */
#include "postgres.h"

#include "access/table.h"
#include "access/tableam.h"
#include "catalog/pg_trigger.h"
#include "commands/trigger.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "utils/fmgroids.h"
#include "utils/fmgrprotos.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

#include "versioning/undo/undo.h"

/* The server's queue of trigger events is in memory, so it gets few at once. */
#define CHECKS_AT_ONCE 10000

/*
 * A postponed check: of a unique index if "index" is valid, else of foreign
 * keys
 */
typedef struct Check
{
	Oid leaf;
	Oid index;
	ItemPointer old; /* NULL for an insert */
	ItemPointer new; /* NULL for a delete */
} Check;

/* The fields of a Check, as the columns of a tuple. */
static TupleDesc
check_descriptor(void)
{
	static TupleDesc descriptor;

	if (descriptor == NULL)
	{
		MemoryContext caller = MemoryContextSwitchTo(TopMemoryContext);
		TupleDesc made = CreateTemplateTupleDesc(4);

		MemoryContextSwitchTo(caller);
		TupleDescInitEntry(made, 1, NULL, OIDOID, -1, 0);
		TupleDescInitEntry(made, 2, NULL, OIDOID, -1, 0);
		TupleDescInitEntry(made, 3, NULL, TIDOID, -1, 0);
		TupleDescInitEntry(made, 4, NULL, TIDOID, -1, 0);
		descriptor = made;
	}
	return descriptor;
}

static void
add_check(Tuplestorestate *checks, Oid leaf, Oid index, ItemPointer old,
		  ItemPointer new)
{
	Datum values[] = {ObjectIdGetDatum(leaf), ObjectIdGetDatum(index),
					  PointerGetDatum(old), PointerGetDatum(new)};
	bool nulls[] = {false, false, old == NULL, new == NULL};

	tuplestore_putvalues(checks, check_descriptor(), values, nulls);
}

static bool
next_check(Tuplestorestate *checks, TupleTableSlot *slot, Check *check)
{
	CHECK_FOR_INTERRUPTS();
	if (!tuplestore_gettupleslot(checks, true, false, slot))
		return false;
	slot_getallattrs(slot);
	check->leaf = DatumGetObjectId(slot->tts_values[0]);
	check->index = DatumGetObjectId(slot->tts_values[1]);
	check->old = slot->tts_isnull[2]
					 ? NULL
					 : (ItemPointer) DatumGetPointer(slot->tts_values[2]);
	check->new = slot->tts_isnull[3]
					 ? NULL
					 : (ItemPointer) DatumGetPointer(slot->tts_values[3]);
	return true;
}

/*
 * Notes for run_unique_checks() that a row conflicted with another in a unique
 * or exclusion index when it was written.
 */
void
postpone_unique_check(Tuplestorestate *checks, Oid leaf, ItemPointer tid,
					  Oid index)
{
	add_check(checks, leaf, index, NULL, tid);
}

/*
 * Calls the server's trigger function for a deferrable unique constraint.  The
 * event is an insert, which has no bit of its own.
 */
static void
check_unique(const Check *check)
{
	LOCAL_FCINFO(call, 0);
	Trigger trigger = {.tgconstrindid = check->index};
	TriggerData data = {.type = T_TriggerData,
						.tg_event = TRIGGER_EVENT_AFTER | TRIGGER_EVENT_ROW,
						.tg_trigger = &trigger};

	data.tg_relation = table_open(check->leaf, NoLock);
	data.tg_trigslot = table_slot_create(data.tg_relation, NULL);
	data.tg_trigslot->tts_tid = *check->new;
	InitFunctionCallInfoData(*call, NULL, 0, InvalidOid, (Node *) &data, NULL);
	unique_key_recheck(call);
	ExecDropSingleTupleTableSlot(data.tg_trigslot);
	table_close(data.tg_relation, NoLock);
}

/*
 * Raises the constraint's own error if a noted conflict is still there, and
 * frees "checks".  The rows' tables must be locked.
 */
void
run_unique_checks(Tuplestorestate *checks)
{
	TupleTableSlot *slot =
		MakeSingleTupleTableSlot(check_descriptor(), &TTSOpsMinimalTuple);
	MemoryContext scratch = AllocSetContextCreate(
		CurrentMemoryContext, "mvbt unique check", ALLOCSET_DEFAULT_SIZES);
	Check check;

	while (next_check(checks, slot, &check))
	{
		MemoryContext caller = MemoryContextSwitchTo(scratch);

		check_unique(&check);
		MemoryContextSwitchTo(caller);
		MemoryContextReset(scratch);
	}
	MemoryContextDelete(scratch);
	ExecDropSingleTupleTableSlot(slot);
	tuplestore_end(checks);
}

/*
 * Notes for run_foreign_key_checks() that a row was written without the
 * triggers of its table's foreign keys.  "old" is NULL for an insert, and "new"
 * for a delete.
 */
void
postpone_foreign_keys(Tuplestorestate *checks, Oid leaf, ItemPointer old,
					  ItemPointer new)
{
	Assert(old != NULL || new != NULL);
	add_check(checks, leaf, InvalidOid, old, new);
}

/*
 * The executor's own copy of a relation's triggers, changed so that only those
 * of foreign keys fire, and each as for NO ACTION.  A trigger that can be
 * deferred is of that kind already, so it does not need the copy later.
 */
static ResultRelInfo *
with_checks_only(EState *state, Oid leaf)
{
	int opened = list_length(state->es_trig_target_relations);
	ResultRelInfo *relation = ExecGetTriggerResultRel(state, leaf, NULL);
	TriggerDesc *triggers = relation->ri_TrigDesc;

	if (list_length(state->es_trig_target_relations) == opened)
		return relation;
	for (int i = 0; i < triggers->numtriggers; i++)
	{
		Trigger *trigger = &triggers->triggers[i];
		int kind = RI_FKey_trigger_type(trigger->tgfoid);

		if (kind == RI_TRIGGER_NONE)
			trigger->tgenabled = TRIGGER_DISABLED;
		else if (kind == RI_TRIGGER_PK)
			trigger->tgfoid = TRIGGER_FOR_DELETE(trigger->tgtype)
								  ? F_RI_FKEY_NOACTION_DEL
								  : F_RI_FKEY_NOACTION_UPD;
	}
	return relation;
}

static void
queue_foreign_key_triggers(EState *state, const Check *check)
{
	ResultRelInfo *relation = with_checks_only(state, check->leaf);
	TupleTableSlot *new = ExecGetTriggerNewSlot(state, relation);
	MemoryContext caller =
		MemoryContextSwitchTo(GetPerTupleMemoryContext(state));

	if (check->new == NULL)
		ExecARDeleteTriggers(state, relation, check->old, NULL, NULL, false);
	else if (!table_tuple_fetch_row_version(relation->ri_RelationDesc,
											check->new, SnapshotAny, new))
		elog(ERROR, "could not fetch a row that undo wrote");
	else if (check->old == NULL)
		ExecARInsertTriggers(state, relation, new, NIL, NULL);
	else
		ExecARUpdateTriggers(state, relation, NULL, NULL, check->old, NULL, new,
							 NIL, NULL, false);
	MemoryContextSwitchTo(caller);
	ResetPerTupleExprContext(state);
}

/*
 * Checks the foreign keys of the noted writes, or queues the check where a key
 * is deferred, and frees "checks".  The rows' tables must be locked.
 */
void
run_foreign_key_checks(Tuplestorestate *checks)
{
	TupleTableSlot *slot =
		MakeSingleTupleTableSlot(check_descriptor(), &TTSOpsMinimalTuple);
	Check check;

	CommandCounterIncrement();
	while (!tuplestore_ateof(checks))
	{
		EState *state = CreateExecutorState();

		AfterTriggerBeginQuery();
		for (int i = 0; i < CHECKS_AT_ONCE && next_check(checks, slot, &check);
			 i++)
			queue_foreign_key_triggers(state, &check);
		fire_after_triggers(state);
	}
	ExecDropSingleTupleTableSlot(slot);
	tuplestore_end(checks);
}
