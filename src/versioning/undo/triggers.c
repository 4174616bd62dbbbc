/*
 * triggers.c
 *	  Finding and firing the triggers of the tables that undo writes.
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

#include "core/compat.h"
#include "versioning/undo/undo.h"

/* Is the trigger neither one of a constraint's nor one of ours? */
bool
is_user_trigger(const Trigger *trigger)
{
	return !trigger->tgisinternal &&
		   get_func_namespace(trigger->tgfoid) !=
			   get_namespace_oid(EXTENSION_SCHEMA, false);
}

/*
 * Has the table or one of its partitions such a trigger?  The caller has locked
 * them.
 */
bool
has_user_triggers(Oid table)
{
	List *relations = lappend_oid(leaf_tables(table, NoLock), table);
	bool found = false;
	ListCell *cell;

	Assert(compat_relation_is_locked(table, RowExclusiveLock));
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

/* May a deferred trigger of the user's be waiting to fire, on any table? */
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
 * Fires the user's deferred triggers, which at commit could change rows that we
 * have put back.  They are set to DEFERRED again afterwards.  Other deferred
 * constraints are not checked.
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
