/*
 * access.c
 *	  Checking the table's privileges whenever its history is read.
 *
 * A history's grants are a copy of its table's (history/grants.c).  The copy
 * goes stale when a role loses a membership, or a command runs without event
 * triggers.  So a query must pass the table's own privileges too.
 */
#include "postgres.h"

#include "access/sysattr.h"
#include "access/transam.h"
#include "catalog/pg_namespace.h"
#include "miscadmin.h"
#include "optimizer/optimizer.h"
#include "utils/acl.h"
#include "utils/lsyscache.h"
#include "utils/rls.h"

#include "core/compat.h"
#include "versioning/history/history.h"
#include "versioning/read/read.h"
#include "versioning/rights/internal.h"

static bool
may_read(Oid relid, Oid role, AclMaskHow columns)
{
	return pg_class_aclcheck(relid, role, ACL_SELECT) == ACLCHECK_OK ||
		   pg_attribute_aclcheck_all(relid, role, ACL_SELECT, columns) ==
			   ACLCHECK_OK;
}

static bool
has_row_security(Oid relid, Oid role)
{
	return check_enable_rls(relid, role, true) == RLS_ENABLED;
}

/*
 * May the user read every row and column of the table whose history this is?
 * For a relation that is no history any longer, its own privileges decide; for
 * one that was dropped, the answer is no.
 */
bool
may_read_all_of(Oid history)
{
	Versioned *versioned = versioned_by_own_guard(history);
	Oid relid = versioned == NULL ? history : versioned->table;

	return relation_exists(relid) &&
		   may_read(relid, GetUserId(), ACLMASK_ALL) &&
		   !has_row_security(relid, GetUserId()) &&
		   compat_may_use_schema(get_rel_namespace(relid), GetUserId());
}

/* May the role read, in the table, the columns that it reads in the history? */
static bool
may_read_columns(Oid table, const RightsNeeded *need, Oid role)
{
	int member = -1;

	if (pg_class_aclcheck(table, role, ACL_SELECT) == ACLCHECK_OK)
		return true;
	while ((member = bms_next_member(need->selectedCols, member)) >= 0)
	{
		AttrNumber number =
			(AttrNumber) (member + FirstLowInvalidHeapAttributeNumber);
		List *names = number == InvalidAttrNumber
						  ? column_names(need->relid)
						  : list_make1(get_attname(need->relid, number, false));
		ListCell *cell;

		foreach(cell, names)
			if (!is_period_column(lfirst(cell)) &&
				pg_attribute_aclcheck(table, get_attnum(table, lfirst(cell)),
									  role, ACL_SELECT) != ACLCHECK_OK)
				return false;
	}
	return may_read(table, role, ACLMASK_ANY);
}

/*
 * True for all but reads of a history that the table's privileges don't allow.
 */
static bool
is_allowed(const RightsNeeded *need)
{
	Oid role = OidIsValid(need->checkAsUser) ? need->checkAsUser : GetUserId();
	Versioned *versioned;

	if (need->relid < FirstNormalObjectId ||
		!(need->requiredPerms & ACL_SELECT) ||
		!OidIsValid(table_named_by_guard(need->relid)) ||
		compat_owns_relation(need->relid, role) ||
		(versioned = versioned_by_history(need->relid)) == NULL)
		return true;
	return may_reach_table(versioned, role) &&
		   may_read_columns(versioned->table, need, role) &&
		   (!has_row_security(versioned->table, role) ||
			has_row_security(need->relid, role));
}

/*
 * Returns whether a query may read the histories in "needs", a list of
 * RightsNeeded.  With "report", it raises an error instead of returning false.
 * Called from ExecutorCheckPerms_hook, after the server's own checks, for every
 * query.
 */
bool
check_history_rights(List *needs, bool report)
{
	ListCell *cell;

	foreach(cell, needs)
	{
		const RightsNeeded *need = lfirst(cell);

		if (is_allowed(need))
			continue;
		if (report)
			ereport(ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
					errmsg("permission denied for table %s",
						   get_rel_name(need->relid)),
					errdetail("It holds the past of table \"%s\".",
							  get_rel_name(table_named_by_guard(need->relid))));
		return false;
	}
	return true;
}

/*
 * A reader's body selects every column, which would shut out a role that may
 * read only some.  So for its scan of the history, once that is inlined, this
 * requires privileges on just the columns that the scan returns or the query
 * tests.  That is sound for a scan of any table.  Called from
 * set_rel_pathlist_hook for every relation.
 */
void
narrow_column_privileges(PlannerInfo *root, RelOptInfo *rel, Index varno,
						 RangeTblEntry *entry)
{
	if (rel->reloptkind == RELOPT_BASEREL && entry->rtekind == RTE_RELATION &&
		root->parse->commandType == CMD_SELECT && root->rowMarks == NIL &&
		is_scan_in_reader(entry) && versioned_by_history(entry->relid) != NULL)
	{
		RightsNeeded *rights = compat_rights_needed(root->parse, entry);
		Bitmapset *used = NULL;

		pull_varattnos((Node *) rel->reltarget->exprs, varno, &used);
		pull_varattnos((Node *) root->parse->jointree, varno, &used);
		if (!bms_is_member(-FirstLowInvalidHeapAttributeNumber, used) &&
			!bms_is_member(-FirstLowInvalidHeapAttributeNumber,
						   rights->selectedCols))
			rights->selectedCols = bms_intersect(rights->selectedCols, used);
	}
}
