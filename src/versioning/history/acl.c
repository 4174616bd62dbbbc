/*
 * acl.c
 *	  Reading the grants on one relation, and making them what they should be.
 *
 * A relation's grants are a list of Grant, without repeats and without its
 * owner's.  They are changed by ordinary GRANT and REVOKE commands.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "utils/acl.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

#include "core/compat.h"
#include "versioning/catalog/catalog.h"
#include "versioning/history/acl.h"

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

/* Appends a copy of the grant, unless the list has it. */
List *
add_grant(List *grants, Grant grant)
{
	Grant *copy;

	if (has_grant(grants, &grant))
		return grants;
	copy = palloc(sizeof(Grant));
	*copy = grant;
	return lappend(grants, copy);
}

/*
 * Adds the grants of an ACL in a syscache tuple, bar the owner's, as grants on
 * "column".  Releases the tuple.
 */
List *
add_acl_grants(List *grants, int cache, HeapTuple tuple, AttrNumber acl_column,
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

/* The grants on a relation and on its columns.  It takes no lock. */
List *
grants_on(Oid relid)
{
	FormData_pg_class class = class_row(relid);
	List *grants = add_acl_grants(
		NIL, RELOID, SearchSysCache1(RELOID, ObjectIdGetDatum(relid)),
		Anum_pg_class_relacl, "", class.relowner);

	for (AttrNumber number = 1; number <= class.relnatts; number++)
	{
		HeapTuple tuple = SearchSysCacheAttNum(relid, number);

		if (HeapTupleIsValid(tuple))
			grants = add_acl_grants(
				grants, ATTNUM, tuple, Anum_pg_attribute_attacl,
				get_attname(relid, number, false), class.relowner);
	}
	return grants;
}

/* Whether a relation has these grants and no others. */
bool
has_exactly_grants(Oid relid, List *wanted)
{
	List *grants = grants_on(relid);
	ListCell *cell;

	foreach(cell, grants)
		if (!has_grant(wanted, lfirst(cell)))
			return false;
	return list_length(grants) == list_length(wanted);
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

		Assert(grant->rights == ACL_SELECT);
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

/*
 * Gives a relation just these grants, which are of SELECT.  A role that has any
 * other first loses all.
 */
void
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

/* Leaves a relation to its owner alone, whatever default privileges say. */
void
revoke_grants(Oid relid)
{
	set_grants(relid, NIL);
}
