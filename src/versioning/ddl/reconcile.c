/*
 * reconcile.c
 *	  What must hold of a versioned table after any command.
 *
 * The history, its coverage table and the readers have the table's owner,
 * follow its name and schema, and let nobody read more than it does.  Capture
 * goes on, or the history has a gap.
 *
 * A parallel restore runs commands on a table and on its history at once.  So
 * a command on a history never waits for the table, and none creates anything
 * that the dump will create too.
 */
#include "postgres.h"

#include "catalog/pg_inherits.h"
#include "commands/trigger.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "versioning/coverage/coverage.h"
#include "versioning/ddl/internal.h"
#include "versioning/history/history.h"
#include "versioning/read/read.h"
#include "versioning/xact/xact.h"

/*
 * Makes the history's complete times end at our commit, and returns true.  If
 * the stored coverage is not known to be true until now, it is left as it is,
 * since its proof will end it earlier, and the result is false.
 */
bool
end_capture(const Versioned *versioned)
{
	Coverage coverage = stored_coverage(versioned->history);
	Oid table = versioned->table;
	bool is_true = coverage.origin == ORIGIN_PG_UPGRADED ||
				   (coverage.origin == ORIGIN_SEALED &&
					coverage.fingerprint + pending_fingerprint_change(table) ==
						table_fingerprint(table).sum);

	if (is_true)
		add_pending_op(PENDING_END, table, versioned->history);
	return is_true;
}

/*
 * Notes how the running command has changed the table's fingerprint.  If that
 * leaves writes uncaptured, a gap begins at our commit.
 */
void
follow_capture(const Versioned *versioned)
{
	if (note_fingerprint_change(versioned, command_start()) &&
		!capture_is_intact(versioned->table) && end_capture(versioned))
		log_action(versioned, "stop capturing");
}

/*
 * Mends the triggers' firing modes and the history's rights after a command.
 * "target" is what the command named: the table, the history, a partition of
 * either, or the coverage table.  The command holds its lock on it.
 */
void
reconcile(Versioned *versioned, Oid target)
{
	/* A disabled guard must still fire, to notice the writes it lets in. */
	if (OidIsValid(table_named_by_guard(target)))
		change_firing(target, TRIGGER_DISABLED, TRIGGER_FIRES_ON_ORIGIN);
	else
	{
		/* ENABLE TRIGGER makes one that fired always an ordinary one. */
		change_firing(target, TRIGGER_FIRES_ON_ORIGIN, TRIGGER_FIRES_ALWAYS);
		follow_capture(versioned);
	}

	if (!owns_its_history(versioned))
		return;
	if (target == versioned->table || target == versioned->history)
		mirror_rights(versioned);
	else if (OidIsValid(table_named_by_guard(target)))
		mirror_row_security_on(versioned, target);
}

/*
 * Moves and renames a coverage table to where it is looked for, which depends
 * on its history's schema and name.  "coverage" may be InvalidOid.
 */
void
place_coverage_table(Oid coverage, Oid history)
{
	FormData_pg_class row = class_row(history);
	char *name = coverage_table_name(NameStr(row.relname), row.relnamespace,
									 row.relowner);

	if (!OidIsValid(coverage) || coverage == coverage_table(history))
		return;
	if (get_rel_namespace(coverage) != row.relnamespace)
		run_privileged("ALTER TABLE %s SET SCHEMA %s", qualified_name(coverage),
					   quote_identifier(get_namespace_name(row.relnamespace)));
	if (strcmp(get_rel_name(coverage), name) != 0)
		run_privileged("ALTER TABLE %s RENAME TO %s", qualified_name(coverage),
					   quote_identifier(name));
}

/*
 * Renames the readers after their table was, and the history too unless it has
 * a name of the user's choosing.
 */
void
follow_rename(const Versioned *versioned, const char *old_name)
{
	FormData_pg_class history = class_row(versioned->history);

	if (strcmp(NameStr(history.relname),
			   derived_name(old_name, "history", 0)) == 0)
		run_privileged("ALTER TABLE %s RENAME TO %s",
					   qualified_name(versioned->history),
					   quote_identifier(free_relation_name(
						   get_rel_name(versioned->table), "history",
						   history.relnamespace)));
	rename_readers(versioned);
}

/* For an action of ALTER TABLE that the server does not pass to partitions */
static void
alter_with_partitions(Oid history, const char *action)
{
	List *parts = find_all_inheritors(history, AccessExclusiveLock, NULL);
	ListCell *cell;

	foreach(cell, parts)
		run_privileged("ALTER TABLE %s %s", qualified_name(lfirst_oid(cell)),
					   action);
}

/*
 * Moves the readers to the table's new schema, and the history too unless it
 * was in another schema than the table.
 */
void
follow_move(const Versioned *versioned, Oid old_schema)
{
	char *action =
		psprintf("SET SCHEMA %s", quote_identifier(get_namespace_name(
									  get_rel_namespace(versioned->table))));

	if (get_rel_namespace(versioned->history) == old_schema)
		alter_with_partitions(versioned->history, action);
	alter_readers(versioned, action);
}

/*
 * Gives the history, its coverage table and the readers to the table's new
 * owner.  The caller has seen that one role owned them all before the command.
 */
void
follow_owner(const Versioned *versioned)
{
	Oid coverage = guarded_coverage_table(versioned);
	char *action = psprintf("OWNER TO %s",
							quote_identifier(GetUserNameFromId(
								class_row(versioned->table).relowner, false)));

	alter_with_partitions(versioned->history, action);
	if (OidIsValid(coverage))
		alter_with_partitions(coverage, action);
	alter_readers(versioned, action);
}
