/*
 * grants.c
 *	  A history has the SELECT grants of its table, and no others.
 */
#include "postgres.h"

#include "catalog/pg_inherits.h"
#include "miscadmin.h"
#include "utils/acl.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

#include "core/compat.h"
#include "versioning/rights/rights.h"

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

/* Whoever may read a column may know when its versions begin and end. */
static List *
grants_for_history(const Versioned *versioned)
{
	List *grants = grants_on(versioned->table);
	List *wanted = NIL;
	ListCell *cell;

	foreach(cell, grants)
	{
		Grant *grant = lfirst(cell);

		if (!(grant->rights & ACL_SELECT) ||
			has_name(versioned->omit, grant->column))
			continue;
		wanted =
			add_grant(wanted, (Grant){grant->role, grant->column, ACL_SELECT});
		if (*grant->column != '\0')
		{
			wanted =
				add_grant(wanted, (Grant){grant->role, "sys_from", ACL_SELECT});
			wanted =
				add_grant(wanted, (Grant){grant->role, "sys_to", ACL_SELECT});
		}
	}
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
set_grants(Oid relid, List *wanted)
{
	List *grants = grants_on(relid);
	List *revoked = NIL;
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
	{
		Grant *grant = lfirst(cell);

		if (!has_grant(grants, grant))
			run_privileged(
				"GRANT SELECT %s ON %s TO %s",
				*grant->column == '\0'
					? ""
					: psprintf("(%s)", quote_identifier(grant->column)),
				qualified_name(relid), role_name(grant->role));
	}
}

/* The partitions of a history have no policy, so they get no grants. */
static void
set_history_grants(Oid history, List *wanted)
{
	List *parts = find_all_inheritors(history, AccessShareLock, NULL);
	ListCell *cell;

	foreach(cell, parts)
		set_grants(lfirst_oid(cell),
				   lfirst_oid(cell) == history ? wanted : NIL);
}

void
mirror_grants(const Versioned *versioned)
{
	set_history_grants(versioned->history, grants_for_history(versioned));
}

void
revoke_grants(Oid relid)
{
	set_history_grants(relid, NIL);
}
