/*
 * grants.c
 *	  A history has the SELECT grants of its table, and no others.
 *
 * It has row security when the table has, and so do its partitions and its
 * coverage table, which have no policy and then show nothing.
 */
#include "postgres.h"

#include "catalog/pg_inherits.h"
#include "catalog/pg_namespace.h"
#include "miscadmin.h"
#include "storage/lmgr.h"
#include "utils/acl.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

#include "core/compat.h"
#include "versioning/history/history.h"

/* What a role other than the owner may do to a relation or to one column. */
typedef struct Grant
{
	Oid role;
	const char *column; /* empty for the whole relation */
	AclMode rights;
} Grant;

static bool
has_grant(List *grants, const Grant *grant)
{
	ListCell *cell;

	foreach(cell, grants)
	{
		Grant *other = lfirst(cell);

		if (other->role == grant->role && other->rights == grant->rights &&
			strcmp(other->column, grant->column) == 0)
			return true;
	}
	return false;
}

static List *
add_grant(List *grants, Grant grant)
{
	Grant *copy;

	if (has_grant(grants, &grant))
		return grants;
	copy = palloc(sizeof(Grant));
	*copy = grant;
	return lappend(grants, copy);
}

/* Adds the grants in a catalog row, and releases it. */
static List *
add_acl(List *grants, int cache, HeapTuple tuple, AttrNumber acl_column,
		const char *column, Oid owner)
{
	bool is_null;
	Datum value = SysCacheGetAttr(cache, tuple, acl_column, &is_null);
	Acl *acl = is_null ? NULL : DatumGetAclP(value);

	for (int i = 0; acl != NULL && i < ACL_NUM(acl); i++)
		if (ACL_DAT(acl)[i].ai_grantee != owner)
			grants =
				add_grant(grants, (Grant){ACL_DAT(acl)[i].ai_grantee, column,
										  ACL_DAT(acl)[i].ai_privs});
	ReleaseSysCache(tuple);
	return grants;
}

static List *
grants_on(Oid relid)
{
	FormData_pg_class class = class_row(relid);
	List *grants =
		add_acl(NIL, RELOID, SearchSysCache1(RELOID, ObjectIdGetDatum(relid)),
				Anum_pg_class_relacl, "", class.relowner);

	for (AttrNumber number = 1; number <= class.relnatts; number++)
	{
		HeapTuple tuple = SearchSysCacheAttNum(relid, number);

		if (HeapTupleIsValid(tuple))
			grants = add_acl(grants, ATTNUM, tuple, Anum_pg_attribute_attacl,
							 get_attname(relid, number, false), class.relowner);
	}
	return grants;
}

/* Whether a role that has found the history could find the table too. */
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
 * Where the table's schema keeps some of its grantees out, those that the
 * schema lets in may have their right to read from one of them.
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
	users = add_acl(users, NAMESPACEOID, schema, Anum_pg_namespace_nspacl, "",
					InvalidOid);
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

static const char *
role_name(Oid role)
{
	return role == ACL_ID_PUBLIC
			   ? "PUBLIC"
			   : quote_identifier(GetUserNameFromId(role, false));
}

static void
grant_missing(Oid relid, Oid role, List *wanted, List *grants)
{
	List *columns = NIL;
	ListCell *cell;

	foreach(cell, wanted)
	{
		Grant *grant = lfirst(cell);

		if (grant->role != role || has_grant(grants, grant))
			continue;
		if (*grant->column != '\0')
			columns = lappend(columns, pstrdup(grant->column));
		else
			run_privileged("GRANT SELECT ON %s TO %s", qualified_name(relid),
						   role_name(role));
	}
	if (columns != NIL)
		run_privileged("GRANT SELECT (%s) ON %s TO %s",
					   quoted_names(columns, ""), qualified_name(relid),
					   role_name(role));
}

static void
set_grants(Oid relid, List *wanted)
{
	List *grants = grants_on(relid);
	List *revoked = NIL;
	List *roles = NIL;
	ListCell *cell;

	foreach(cell, grants)
		if (!has_grant(wanted, lfirst(cell)))
			revoked =
				list_append_unique_oid(revoked, ((Grant *) lfirst(cell))->role);
	foreach(cell, revoked)
		run_privileged("REVOKE ALL ON %s FROM %s CASCADE",
					   qualified_name(relid), role_name(lfirst_oid(cell)));

	grants = grants_on(relid);
	foreach(cell, wanted)
		roles = list_append_unique_oid(roles, ((Grant *) lfirst(cell))->role);
	foreach(cell, roles)
		grant_missing(relid, lfirst_oid(cell), wanted, grants);
}

static bool
has_just(Oid relid, List *wanted)
{
	List *grants = grants_on(relid);
	ListCell *cell;

	foreach(cell, grants)
		if (!has_grant(wanted, lfirst(cell)))
			return false;
	return list_length(grants) == list_length(wanted);
}

/* The history first, then its partitions and its coverage table. */
static List *
history_parts(Oid history, LOCKMODE mode)
{
	List *parts = find_all_inheritors(history, mode, NULL);
	Oid coverage = coverage_table(history);

	return OidIsValid(coverage) ? lappend_oid(parts, coverage) : parts;
}

/*
 * Locks all of the parts, and never waits for one while it has another.  No
 * order would be safe: queries lock a history from the top down, and ALTER
 * INDEX ATTACH PARTITION, as in a parallel restore, from the bottom up.
 */
static void
lock_together(List *parts, LOCKMODE mode)
{
	int awaited = 0;
	int count = list_length(parts);

	while (count > 0)
	{
		int held = 1;

		LockRelationOid(list_nth_oid(parts, awaited), mode);
		while (held < count &&
			   ConditionalLockRelationOid(
				   list_nth_oid(parts, (awaited + held) % count), mode))
			held++;
		if (held == count)
			return;
		for (int i = 0; i < held; i++)
			UnlockRelationOid(list_nth_oid(parts, (awaited + i) % count), mode);
		awaited = (awaited + held) % count;
	}
}

/* Locks a history with its partitions and its coverage table. */
void
lock_history_relations(Oid history, LOCKMODE mode)
{
	lock_together(history_parts(history, NoLock), mode);

	/* A partition may have been added while we waited. */
	find_all_inheritors(history, mode, NULL);
}

/* Partitions get no grants.  Returns whether any part lacks its due. */
static bool
compare_grants(const Versioned *versioned, bool mend)
{
	List *grants = table_grants(versioned);
	List *parts = history_parts(versioned->history, NoLock);
	ListCell *cell;

	foreach(cell, parts)
	{
		Oid part = lfirst_oid(cell);
		List *wanted = NIL;

		if (part == versioned->history)
			wanted = grants_for_history(versioned, grants);
		else if (!get_rel_relispartition(part))
			wanted = grants_for_coverage(grants);
		if (mend)
			set_grants(part, wanted);
		else if (relation_exists(part) && !has_just(part, wanted))
			return true;
	}
	return false;
}

/*
 * Whoever has this turn waits for no other lock on the history.  GRANT itself
 * locks nothing, and would fail beside an ALTER TABLE of the same part.
 */
void
take_grants_lock(const Versioned *versioned)
{
	lock_history_relations(versioned->history, AccessShareLock);
	take_task_lock(versioned->table, GRANTS_LOCK, ExclusiveLock);
}

/* It takes no lock unless there is something to mend. */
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

/* "part" is the history, a partition of it, or its coverage table. */
void
mirror_row_security_on(const Versioned *versioned, Oid part)
{
	FormData_pg_class table = class_row(versioned->table);

	set_row_security(part, table.relrowsecurity,
					 table.relforcerowsecurity && part == versioned->history);
}

/* Mirrors row security and grants.  It locks only the parts that differ. */
void
mirror_rights(const Versioned *versioned)
{
	FormData_pg_class table = class_row(versioned->table);
	List *parts = history_parts(versioned->history, NoLock);
	ListCell *cell;

	foreach(cell, parts)
		if (!relation_exists(lfirst_oid(cell)) ||
			has_row_security(lfirst_oid(cell), table.relrowsecurity,
							 table.relforcerowsecurity &&
								 lfirst_oid(cell) == versioned->history))
			parts = foreach_delete_current(parts, cell);
	lock_together(parts, AccessExclusiveLock);
	parts = history_parts(versioned->history, NoLock);
	foreach(cell, parts)
		if (relation_exists(lfirst_oid(cell)))
			mirror_row_security_on(versioned, lfirst_oid(cell));
	mirror_grants(versioned);
}

void
revoke_grants(Oid relid)
{
	set_grants(relid, NIL);
}

/* Leaves a history that no longer follows its table to its owner alone. */
void
withdraw_rights(Oid history)
{
	List *parts = history_parts(history, AccessShareLock);
	ListCell *cell;

	foreach(cell, parts)
	{
		revoke_grants(lfirst_oid(cell));
		set_row_security(lfirst_oid(cell), false, false);
	}
}
