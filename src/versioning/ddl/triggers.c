/*
 * triggers.c
 *	  The triggers on a versioned table and on its history.
 *
 * All of them fire always, so that logical replication is captured too.
 */
#include "postgres.h"

#include "access/table.h"
#include "catalog/pg_inherits.h"
#include "commands/trigger.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "core/compat.h"
#include "versioning/ddl/ddl.h"

static void
fire_always(Oid relid, const char *name)
{
	run_privileged("ALTER TABLE %s ENABLE ALWAYS TRIGGER %s",
				   qualified_name(relid), quote_identifier(name));
}

static void
create_trigger(Oid relid, const char *name, const char *event,
			   const char *action)
{
	run_privileged("CREATE OR REPLACE TRIGGER %s %s ON %s %s", name, event,
				   qualified_name(relid), action);
	fire_always(relid, name);
}

/* Creates the switch, or gives it new settings.  settings.c reads it. */
void
create_switch(const Versioned *versioned)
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
				 "EXECUTE FUNCTION mvbt.versioning('%s', %s, %s, %s, %s)",
				 versioned->history, readers.data, SETTINGS_FORMAT,
				 quote_literal_cstr(quoted_names(versioned->key, "")),
				 quote_literal_cstr(quoted_names(versioned->ignore, "")),
				 quote_literal_cstr(quoted_names(versioned->omit, "")),
				 quote_literal_cstr(interval ? interval : "")));
}

void
drop_switch(const Versioned *versioned)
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

/* Partitions inherit row triggers, but not those on TRUNCATE. */
void
create_truncate_triggers(const Versioned *versioned, Oid part)
{
	List *leaves = leaf_tables(part, NoLock);
	ListCell *cell;

	foreach(cell, leaves)
		if (lfirst_oid(cell) != versioned->table &&
			!OidIsValid(
				get_trigger_oid(lfirst_oid(cell), "mvbt_truncate", true)))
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

void
create_truncate_guard(const Versioned *versioned, Oid part)
{
	create_trigger(part, "mvbt_guard_truncate", "AFTER TRUNCATE",
				   guard_action(versioned, "STATEMENT", "guard_truncate"));
}

void
create_triggers(const Versioned *versioned)
{
	List *parts = find_all_inheritors(versioned->history, NoLock, NULL);
	ListCell *cell;

	create_trigger(versioned->history, "mvbt_guard",
				   "BEFORE INSERT OR UPDATE OR DELETE",
				   guard_action(versioned, "ROW", "guard_history"));
	foreach(cell, parts)
		create_truncate_guard(versioned, lfirst_oid(cell));

	create_capture(versioned->table, "mvbt_insert", "AFTER INSERT",
				   "NEW.tableoid, NEW.ctid");
	create_capture(versioned->table, "mvbt_update", "AFTER UPDATE",
				   "NEW.tableoid, OLD.ctid, NEW.ctid");
	create_capture(versioned->table, "mvbt_delete", "AFTER DELETE",
				   "OLD.tableoid, OLD.ctid");
	create_truncate_triggers(versioned, versioned->table);
	create_switch(versioned);
}

/* Copies of our triggers on a relation. */
static List *
own_triggers(Oid relid)
{
	static const char *const functions[] = {"versioning", "capture_truncate",
											"guard_history", "guard_truncate"};
	Relation relation = table_open(relid, AccessShareLock);
	TriggerDesc *triggers = CopyTriggerDesc(relation->trigdesc);
	List *own = NIL;

	table_close(relation, NoLock);
	for (int i = 0; triggers != NULL && i < triggers->numtriggers; i++)
		for (size_t j = 0; j < lengthof(functions); j++)
			if (triggers->triggers[i].tgfoid ==
				extension_trigger_function(functions[j]))
				own = lappend(own, &triggers->triggers[i]);
	return own;
}

/* Drops our triggers from a relation and its partitions. */
void
drop_triggers(Oid relid)
{
	List *parts = find_all_inheritors(relid, AccessExclusiveLock, NULL);
	ListCell *part;
	ListCell *cell;

	foreach(part, parts)
	{
		List *triggers = own_triggers(lfirst_oid(part));

		foreach(cell, triggers)
			run_privileged("DROP TRIGGER %s ON %s",
						   quote_identifier(((Trigger *) lfirst(cell))->tgname),
						   qualified_name(lfirst_oid(part)));
	}
}

/* ENABLE TRIGGER ALL turns a trigger that fires always into an ordinary one. */
void
repair_triggers(Oid relid)
{
	List *parts = find_all_inheritors(relid, NoLock, NULL);
	ListCell *part;
	ListCell *cell;

	foreach(part, parts)
	{
		List *triggers = own_triggers(lfirst_oid(part));

		foreach(cell, triggers)
			if (((Trigger *) lfirst(cell))->tgenabled ==
				TRIGGER_FIRES_ON_ORIGIN)
				fire_always(lfirst_oid(part),
							((Trigger *) lfirst(cell))->tgname);
	}
}
