/*
 * write.c
 *	  Writing the rows of a plan, whatever triggers make of them.
 *
 * The rows go through the executor's routines, as those of COPY and of logical
 * replication do, and not through SQL.  Triggers, CHECK and NOT NULL apply as
 * to any write.  The differences are these:
 *
 * - A BEFORE trigger gets a copy of the row.  Of its changes we take those to
 *   ignored and omitted columns, and it can't skip the write.
 * - Unique, exclusion and foreign key constraints wait for checks.c.
 * - Rules don't apply, and identity columns can be written.
 */
#include "postgres.h"

#include "access/table.h"
#include "catalog/namespace.h"
#include "catalog/pg_constraint.h"
#include "commands/trigger.h"
#include "executor/executor.h"
#include "nodes/makefuncs.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"

#include "versioning/undo/undo.h"

bool
is_user_trigger(const Trigger *trigger)
{
	return !trigger->tgisinternal &&
		   get_func_namespace(trigger->tgfoid) !=
			   get_namespace_oid(EXTENSION_SCHEMA, false);
}

/* On the table or its partitions, which the caller has locked. */
bool
has_user_triggers(Oid table)
{
	List *relations = lappend_oid(leaf_tables(table, NoLock), table);
	bool found = false;
	ListCell *cell;

	foreach(cell, relations)
	{
		Relation relation = table_open(lfirst_oid(cell), AccessShareLock);
		TriggerDesc *triggers = CopyTriggerDesc(relation->trigdesc);

		table_close(relation, NoLock);
		for (int i = 0; triggers != NULL && i < triggers->numtriggers; i++)
			found |= is_user_trigger(&triggers->triggers[i]);
	}
	return found;
}

void
fire_after_triggers(EState *state)
{
	AfterTriggerEndQuery(state);
	ExecResetTupleTable(state->es_tupleTable, false);
	ExecCloseResultRelations(state);
	FreeExecutorState(state);
}

/* The names of the user's deferrable triggers on tables with events pending. */
static List *
deferred_triggers(void)
{
	List *rows = catalog_rows_equal(ConstraintRelationId, InvalidOid,
									Anum_pg_constraint_contype, F_CHAREQ,
									CharGetDatum(CONSTRAINT_TRIGGER));
	List *names = NIL;
	ListCell *cell;

	foreach(cell, rows)
	{
		HeapTuple tuple = lfirst(cell);
		Form_pg_constraint row = (Form_pg_constraint) GETSTRUCT(tuple);

		if (row->condeferrable && AfterTriggerPendingOnRel(row->conrelid))
			names = lappend(names,
							makeRangeVar(get_namespace_name(row->connamespace),
										 pstrdup(NameStr(row->conname)), -1));
	}
	list_free_deep(rows);
	return names;
}

bool
has_deferred_triggers(void)
{
	return deferred_triggers() != NIL;
}

static void
set_constraints(List *names, bool deferred)
{
	ConstraintsSetStmt command = {T_ConstraintsSetStmt, names, deferred};

	Assert(names != NIL); /* which would mean ALL */
	AfterTriggerSetState(&command);
}

/*
 * Fires the user's deferred triggers, which at commit could change rows behind
 * our back.  They are deferred again afterwards.  Other constraints stay so.
 */
void
fire_deferred_triggers(void)
{
	List *fired = NIL;
	List *names;

	CommandCounterIncrement();
	while ((names = list_difference(deferred_triggers(), fired)) != NIL)
	{
		set_constraints(names, false);
		fired = list_concat(fired, names);
	}
	if (fired != NIL)
		set_constraints(fired, true);
}
