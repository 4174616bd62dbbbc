/*
 * grants.c
 *	  Copying a table's SELECT grants and row security to its history.
 *
 * A history has the SELECT grants of its table, and no others.  It has row
 * security when the table has, and so do its partitions and its coverage table,
 * which have no policy and then show nothing.
 */
#include "postgres.h"

#include "catalog/pg_inherits.h"
#include "catalog/pg_namespace.h"
#include "utils/acl.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

#include "core/compat.h"
#include "versioning/history/acl.h"
#include "versioning/history/history.h"

/* A history's relations: itself first, its partitions, its coverage table. */
static List *
history_relations(Oid history, LOCKMODE mode)
{
	List *relations = find_all_inheritors(history, mode, NULL);
	Oid coverage = coverage_table(history);

	return OidIsValid(coverage) ? lappend_oid(relations, coverage) : relations;
}

/* Locks a history with its partitions and its coverage table. */
void
lock_history_relations(Oid history, LOCKMODE mode)
{
	lock_together(history_relations(history, NoLock), mode);

	/* A partition may have been added while we waited. */
	find_all_inheritors(history, mode, NULL);
}

/* Whether a role that can find the history has USAGE on the table's schema. */
bool
may_reach_table(const Versioned *versioned, Oid role)
{
	Oid schema = get_rel_namespace(versioned->table);

	return schema == get_rel_namespace(versioned->history) ||
		   compat_may_use_schema(schema, role);
}

/* The table's SELECT grants, of the roles that can also reach it. */
static List *
usable_grants(const Versioned *versioned)
{
	List *grants = grants_on(versioned->table);
	List *usable = NIL;
	ListCell *cell;

	foreach(cell, grants)
	{
		Grant *grant = lfirst(cell);

		if ((grant->rights & ACL_SELECT) &&
			may_reach_table(versioned, grant->role))
			usable = add_grant(usable,
							   (Grant){grant->role, grant->column, ACL_SELECT});
	}
	return usable;
}

/*
 * A role that may use the table's schema can have its right to read from one
 * that may not, such as PUBLIC or a group.  usable_grants() drops that grant,
 * so such roles get grants of their own.
 */
static List *
add_schema_users(List *grants, const Versioned *versioned)
{
	Oid table = versioned->table;
	HeapTuple schema = SearchSysCache1(
		NAMESPACEOID, ObjectIdGetDatum(get_rel_namespace(table)));
	List *users = list_make1(palloc0(sizeof(Grant)));
	List *names = column_names(table);
	ListCell *user;
	ListCell *name;

	*(Grant *) linitial(users) =
		(Grant){((Form_pg_namespace) GETSTRUCT(schema))->nspowner, ""};
	users = add_acl_grants(users, NAMESPACEOID, schema,
						   Anum_pg_namespace_nspacl, "", InvalidOid);
	foreach(user, users)
	{
		Oid role = ((Grant *) lfirst(user))->role;

		if (compat_owns_relation(table, role) ||
			!may_reach_table(versioned, role))
			continue;
		if (pg_class_aclcheck(table, role, ACL_SELECT) == ACLCHECK_OK)
			grants = add_grant(grants, (Grant){role, "", ACL_SELECT});
		else
			foreach(name, names)
				if (pg_attribute_aclcheck(table,
										  get_attnum(table, lfirst(name)), role,
										  ACL_SELECT) == ACLCHECK_OK)
					grants = add_grant(grants,
									   (Grant){role, lfirst(name), ACL_SELECT});
	}
	return grants;
}

static List *
table_grants(const Versioned *versioned)
{
	List *grants = usable_grants(versioned);

	if (!may_reach_table(versioned, ACL_ID_PUBLIC))
		grants = add_schema_users(grants, versioned);
	return grants;
}

/*
 * Whoever may read a column may know when its versions begin and end.  Kept
 * columns are the owner's alone, so with those all grants are on columns.
 */
static List *
grants_for_history(const Versioned *versioned, List *grants)
{
	List *names = column_names(versioned->history);
	bool has_kept = kept_columns(versioned->history) != NIL;
	List *wanted = NIL;
	ListCell *cell;
	ListCell *name;

	foreach(cell, grants)
	{
		Grant *grant = lfirst(cell);
		bool is_whole = *grant->column == '\0';

		if (is_whole && !has_kept)
			wanted = add_grant(wanted, *grant);
		else if (is_whole || has_name(names, grant->column))
			foreach(name, names)
				if (!is_kept_column(lfirst(name)) &&
					(is_whole || is_period_column(lfirst(name)) ||
					 strcmp(lfirst(name), grant->column) == 0))
					wanted = add_grant(
						wanted, (Grant){grant->role, lfirst(name), ACL_SELECT});
	}
	return wanted;
}

/* A role that may dump the table may dump the coverage table. */
static List *
grants_for_coverage(List *grants)
{
	List *wanted = NIL;
	ListCell *cell;

	foreach(cell, grants)
		if (*((Grant *) lfirst(cell))->column == '\0')
			wanted = lappend(wanted, lfirst(cell));
	return wanted;
}

/*
 * Returns whether any of the history's relations has the wrong grants; with
 * "mend" it puts them right instead.  Partitions get no grants.
 */
static bool
compare_grants(const Versioned *versioned, bool mend)
{
	List *grants = table_grants(versioned);
	List *relations = history_relations(versioned->history, NoLock);
	ListCell *cell;

	Assert(!mend ||
		   holds_task_lock(versioned->table, GRANTS_LOCK, ExclusiveLock));
	foreach(cell, relations)
	{
		Oid relid = lfirst_oid(cell);
		List *wanted = NIL;

		if (relid == versioned->history)
			wanted = grants_for_history(versioned, grants);
		else if (!get_rel_relispartition(relid))
			wanted = grants_for_coverage(grants);
		if (mend)
			set_grants(relid, wanted);
		else if (relation_exists(relid) && !has_exactly_grants(relid, wanted))
			return true;
	}
	return false;
}

/*
 * Takes the table's grants lock, which orders the commands that change its
 * grants or copy them.  The history's relations are locked first, so that the
 * holder waits for nothing else on them.  GRANT itself locks nothing, and would
 * fail beside an ALTER TABLE of the same relation.
 */
void
take_grants_lock(const Versioned *versioned)
{
	lock_history_relations(versioned->history, AccessShareLock);
	take_task_lock(versioned->table, GRANTS_LOCK, ExclusiveLock);
}

/*
 * Makes the grants on a history follow its table's.  It takes no lock unless
 * there is something to mend.
 */
void
mirror_grants(const Versioned *versioned)
{
	if (!compare_grants(versioned, false))
		return;
	take_grants_lock(versioned);
	compare_grants(versioned, true);
}

static bool
has_row_security(Oid relid, bool is_enabled, bool is_forced)
{
	FormData_pg_class row = class_row(relid);

	return row.relrowsecurity == is_enabled &&
		   row.relforcerowsecurity == is_forced;
}

static void
set_row_security(Oid relid, bool is_enabled, bool is_forced)
{
	if (!has_row_security(relid, is_enabled, is_forced))
		run_privileged("ALTER TABLE %s %s ROW LEVEL SECURITY, "
					   "%s ROW LEVEL SECURITY",
					   qualified_name(relid), is_enabled ? "ENABLE" : "DISABLE",
					   is_forced ? "FORCE" : "NO FORCE");
}

/*
 * Makes row security follow the table's, on the history, a partition of it or
 * its coverage table.  Only the history itself can have it forced.
 */
void
mirror_row_security_on(const Versioned *versioned, Oid relid)
{
	FormData_pg_class table = class_row(versioned->table);

	set_row_security(relid, table.relrowsecurity,
					 table.relforcerowsecurity && relid == versioned->history);
}

/*
 * Makes row security and grants follow the table's.  Only the relations whose
 * row security is wrong get AccessExclusiveLock.
 */
void
mirror_rights(const Versioned *versioned)
{
	FormData_pg_class table = class_row(versioned->table);
	List *relations = history_relations(versioned->history, NoLock);
	ListCell *cell;

	foreach(cell, relations)
		if (!relation_exists(lfirst_oid(cell)) ||
			has_row_security(lfirst_oid(cell), table.relrowsecurity,
							 table.relforcerowsecurity &&
								 lfirst_oid(cell) == versioned->history))
			relations = foreach_delete_current(relations, cell);
	lock_together(relations, AccessExclusiveLock);
	relations = history_relations(versioned->history, NoLock);
	foreach(cell, relations)
		if (relation_exists(lfirst_oid(cell)))
			mirror_row_security_on(versioned, lfirst_oid(cell));
	mirror_grants(versioned);
}

/* Leaves a history that no longer follows its table to its owner alone. */
void
withdraw_rights(Oid history)
{
	List *relations = history_relations(history, AccessShareLock);
	ListCell *cell;

	foreach(cell, relations)
	{
		revoke_grants(lfirst_oid(cell));
		set_row_security(lfirst_oid(cell), false, false);
	}
}
