/*
 * triggers.c
 *	  Making and dropping the triggers on a versioned table and on its history.
 *
 *   mvbt_versioning       on the table: has the settings, captures TRUNCATE
 *   mvbt_insert, mvbt_update, mvbt_delete
 *                         on the table: capture rows
 *   mvbt_truncate         on its partitions: captures TRUNCATE
 *   mvbt_guard, mvbt_guard_truncate
 *                         on the history: the guards, which refuse writes
 *
 * The coverage table has the guards too.  All are ENABLE ALWAYS, so that the
 * writes of logical replication are captured.
 */
#include "postgres.h"

#include "catalog/pg_inherits.h"
#include "commands/trigger.h"
#include "utils/builtins.h"

#include "core/compat.h"
#include "versioning/history/history.h"

static void
set_firing(Oid relid, const char *name, char firing)
{
	Assert(firing == TRIGGER_FIRES_ALWAYS || firing == TRIGGER_FIRES_ON_ORIGIN);
	run_privileged("ALTER TABLE %s ENABLE %s TRIGGER %s", qualified_name(relid),
				   firing == TRIGGER_FIRES_ALWAYS ? "ALWAYS" : "",
				   quote_identifier(name));
}

static void
create_trigger(Oid relid, const char *name, const char *event,
			   const char *action)
{
	run_privileged("CREATE OR REPLACE TRIGGER %s %s ON %s %s", name, event,
				   qualified_name(relid), action);
	set_firing(relid, name, TRIGGER_FIRES_ALWAYS);
}

/*
 * Creates the versioning trigger, or gives it new settings.  catalog/settings.c
 * reads it.
 */
void
create_versioning_trigger(const Versioned *versioned)
{
	const char *interval = versioned->partition_interval;
	StringInfoData readers;

	initStringInfo(&readers);
	for (int i = 0; i < READER_COUNT; i++)
		appendStringInfo(&readers, ", '%u'::regprocedure",
						 versioned->readers[i]);
	create_trigger(
		versioned->table, "mvbt_versioning", "BEFORE TRUNCATE",
		psprintf("WHEN (mvbt.kept_in('%u'::regclass%s)) "
				 "EXECUTE FUNCTION mvbt.versioning('%s', %s, %s, %s, %s, '%s')",
				 versioned->history, readers.data, SETTINGS_FORMAT,
				 quote_literal_cstr(quoted_names(versioned->key, "")),
				 quote_literal_cstr(quoted_names(versioned->ignore, "")),
				 quote_literal_cstr(quoted_names(versioned->omit, "")),
				 quote_literal_cstr(interval ? interval : ""),
				 versioned->mirrors_indexes ? "mirror" : ""));
}

/* Drops it, and so its dependencies on the history and the readers. */
void
drop_versioning_trigger(const Versioned *versioned)
{
	run_privileged("DROP TRIGGER mvbt_versioning ON %s",
				   qualified_name(versioned->table));
}

static void
create_capture(Oid table, const char *name, const char *event,
			   const char *arguments)
{
	create_trigger(table, name, event,
				   psprintf("FOR EACH ROW WHEN (mvbt.capture(%s)) "
							"EXECUTE FUNCTION mvbt.capture_truncate()",
							arguments));
}

/*
 * Captures TRUNCATE of each partition at or below "relid".  Partitions inherit
 * row triggers, but not those on TRUNCATE.
 */
void
create_truncate_triggers(const Versioned *versioned, Oid relid)
{
	List *leaves = leaf_tables(relid, NoLock);
	ListCell *cell;

	foreach(cell, leaves)
		if (lfirst_oid(cell) != versioned->table)
			create_trigger(lfirst_oid(cell), "mvbt_truncate", "BEFORE TRUNCATE",
						   "EXECUTE FUNCTION mvbt.capture_truncate()");
}

/* The condition names the table, and so ties the guard to it. */
static char *
guard_action(const Versioned *versioned, const char *level,
			 const char *function)
{
	return psprintf("FOR EACH %s WHEN ('%u'::regclass IS NOT NULL) "
					"EXECUTE FUNCTION mvbt.%s()",
					level, versioned->table, function);
}

/* Guards one relation of a history against TRUNCATE. */
void
create_truncate_guard(const Versioned *versioned, Oid relid)
{
	create_trigger(relid, "mvbt_guard_truncate", "AFTER TRUNCATE",
				   guard_action(versioned, "STATEMENT", "guard_truncate"));
}

/* Guards a history, with its partitions, or a coverage table. */
void
create_guards(const Versioned *versioned, Oid relid)
{
	List *members = find_all_inheritors(relid, NoLock, NULL);
	ListCell *cell;

	create_trigger(relid, "mvbt_guard", "BEFORE INSERT OR UPDATE OR DELETE",
				   guard_action(versioned, "ROW", "guard_history"));
	foreach(cell, members)
		create_truncate_guard(versioned, lfirst_oid(cell));
}

/*
 * Whether each relation of a history has its guard against TRUNCATE.  A restore
 * makes a relation's triggers after it has loaded the rows, so then all are in.
 */
bool
has_all_guards(const Versioned *versioned)
{
	List *members =
		lappend_oid(find_all_inheritors(versioned->history, NoLock, NULL),
					coverage_table(versioned->history));
	ListCell *cell;

	foreach(cell, members)
		if (!OidIsValid(
				get_trigger_oid(lfirst_oid(cell), "mvbt_guard_truncate", true)))
			return false;
	return true;
}

/* Makes the triggers on the table and its partitions, or makes them anew. */
void
create_capture_triggers(const Versioned *versioned)
{
	create_capture(versioned->table, "mvbt_insert", "AFTER INSERT",
				   "NEW.tableoid, NEW.ctid");
	create_capture(versioned->table, "mvbt_update", "AFTER UPDATE",
				   "NEW.tableoid, OLD.ctid, NEW.ctid");
	create_capture(versioned->table, "mvbt_delete", "AFTER DELETE",
				   "OLD.tableoid, OLD.ctid");
	create_truncate_triggers(versioned, versioned->table);
	create_versioning_trigger(versioned);
}

/* Makes all the triggers that versioning needs, and the coverage table. */
void
create_triggers(const Versioned *versioned)
{
	create_guards(versioned, versioned->history);
	create_guards(versioned, provide_coverage_table(versioned->history));
	create_capture_triggers(versioned);
}

/* Copies of our triggers on a relation, which need not be locked. */
static List *
own_triggers(Oid relid)
{
	static const char *const functions[] = {"versioning", "capture_truncate",
											"guard_history", "guard_truncate"};
	Relation relation = RelationIdGetRelation(relid);
	TriggerDesc *triggers;
	List *own = NIL;

	if (relation == NULL)
		return NIL;
	triggers = CopyTriggerDesc(relation->trigdesc);
	RelationClose(relation);
	for (int i = 0; triggers != NULL && i < triggers->numtriggers; i++)
		for (size_t j = 0; j < lengthof(functions); j++)
			if (triggers->triggers[i].tgfoid ==
				extension_trigger_function(functions[j]))
				own = lappend(own, &triggers->triggers[i]);
	return own;
}

/* Locks a relation and its partitions exclusively, and drops our triggers. */
void
drop_triggers(Oid relid)
{
	List *members = find_all_inheritors(relid, AccessExclusiveLock, NULL);
	ListCell *member;
	ListCell *cell;

	foreach(member, members)
	{
		List *triggers = own_triggers(lfirst_oid(member));

		foreach(cell, triggers)
			run_privileged("DROP TRIGGER %s ON %s",
						   quote_identifier(((Trigger *) lfirst(cell))->tgname),
						   qualified_name(lfirst_oid(member)));
	}
}

/*
 * On a relation and its partitions, gives "to" to those of our triggers whose
 * tgenabled is "from".  "to" is TRIGGER_FIRES_ALWAYS or
 * TRIGGER_FIRES_ON_ORIGIN.
 */
void
change_firing(Oid relid, char from, char to)
{
	List *members = find_all_inheritors(relid, NoLock, NULL);
	ListCell *member;
	ListCell *cell;

	foreach(member, members)
	{
		List *triggers = own_triggers(lfirst_oid(member));

		foreach(cell, triggers)
			if (((Trigger *) lfirst(cell))->tgenabled == from)
				set_firing(lfirst_oid(member),
						   ((Trigger *) lfirst(cell))->tgname, to);
	}
}
