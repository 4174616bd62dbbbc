/*
 * historytable.c
 *	  Making a history's table, index and row policy, and undoing the last two.
 *
 * The commands run as a superuser.  The caller has checked the user's rights.
 */
#include "postgres.h"

#include "commands/defrem.h"
#include "commands/tablespace.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "versioning/coverage/coverage.h"
#include "versioning/ddl/internal.h"
#include "versioning/history/history.h"
#include "versioning/mirror/mirror.h"

#define POLICY_NAME "mvbt_as_table"

/*
 * Creates an empty history for the table's owner, and stores its OID in
 * *versioned.  It has no index, triggers or grants yet.
 */
void
create_history(Versioned *versioned, HistoryPlace place)
{
	Layout *layout = layout_of(versioned);
	StringInfoData columns;

	initStringInfo(&columns);
	for (int i = 0; i < layout->count; i++)
		appendStringInfo(&columns, "%s, ",
						 column_definition(&layout->columns[i].attribute));
	run_privileged(
		"CREATE TABLE %s (%ssys_from timestamptz, sys_to timestamptz)%s%s",
		quote_qualified_identifier(get_namespace_name(place.schema),
								   place.name),
		columns.data,
		versioned->partition_interval ? " PARTITION BY LIST ((sys_to IS NULL))"
									  : "",
		tablespace_clause(place.tablespace
							  ? get_tablespace_oid(place.tablespace, false)
							  : InvalidOid));
	versioned->history = get_relname_relid(place.name, place.schema);
	adopt_as_history(versioned->history, class_row(versioned->table).relowner);
	if (versioned->partition_interval != NULL)
		partitions_create(versioned);

	/* A coverage table may have outlived another history of that name. */
	coverage_forget(versioned->history);
}

/*
 * An mvbt index if it has an operator class for each key column; else a B-tree
 */
static const char *
index_method(const Layout *layout)
{
	Oid method = get_index_am_oid("mvbt", true);

	for (int i = 0; i < layout->key_count; i++)
		if (!OidIsValid(method) ||
			!OidIsValid(GetDefaultOpClass(
				layout->columns[layout->key[i]].attribute.atttypid, method)))
			return "btree";
	return "mvbt";
}

/* Gives the history its version index, unless it has one. */
void
provide_version_index(const Versioned *versioned)
{
	FormData_pg_class history = class_row(versioned->history);
	Layout *layout = layout_of(versioned);

	if (OidIsValid(find_version_index(versioned)))
		return;
	run_privileged(
		"CREATE INDEX %s ON %s USING %s%s",
		quote_identifier(free_relation_name(NameStr(history.relname), "idx",
											history.relnamespace)),
		qualified_name(versioned->history),
		versioned->key == NIL
			? psprintf("btree (%s, sys_to, sys_from)",
					   hash_of(layout->identity, ""))
			: psprintf("%s (%s, sys_from, sys_to)", index_method(layout),
					   quoted_names(versioned->key, "")),
		tablespace_clause(history.reltablespace));
}

/* Drops that index, if there is one. */
void
drop_version_index(const Versioned *versioned)
{
	Oid index = find_version_index(versioned);

	if (OidIsValid(index))
		run_privileged("DROP INDEX %s", qualified_name(index));
}

static void
drop_policy(Oid history)
{
	run_privileged("DROP POLICY IF EXISTS " POLICY_NAME " ON %s",
				   qualified_name(history));
}

/*
 * Gives the history its one policy (rights/policies.c), and its table's grants.
 * The policy is there from the start, and acts once row security is on.
 */
void
protect_history(const Versioned *versioned)
{
	drop_policy(versioned->history);
	run_privileged("CREATE POLICY " POLICY_NAME " ON %s "
				   "USING (mvbt.table_policies(tableoid, '%u'::regclass))",
				   qualified_name(versioned->history), versioned->table);
	mirror_rights(versioned);
}

/*
 * Makes a history a plain table that needs nothing of the extension.  It no
 * longer follows its table's grants and policies, so only its owner may read.
 */
void
release_history(const Versioned *versioned)
{
	Oid history = versioned->history;

	drop_triggers(history);
	if (OidIsValid(coverage_table(history)))
		drop_triggers(coverage_table(history));
	drop_policy(history);
	drop_mirrors_on(versioned, NULL);
	drop_version_index(versioned);
	withdraw_rights(history);
	note_omitted_columns(versioned);
}
