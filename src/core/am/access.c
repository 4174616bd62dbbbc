/*
 * access.c
 *	  Who may see what an index holds, and as whom work on it runs.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/sysattr.h"
#include "access/table.h"
#include "access/xlog.h"
#include "catalog/index.h"
#include "miscadmin.h"
#include "optimizer/optimizer.h"
#include "parser/parsetree.h"
#include "utils/acl.h"
#include "utils/guc.h"
#include "utils/lsyscache.h"
#include "utils/rls.h"

#include "core/am/access.h"
#include "core/compat.h"

/*
 * Refuse an index that no query would use: an invalid one, or another session's
 * temporary one.
 */
void
require_usable_index(Relation index)
{
	if (RELATION_IS_OTHER_TEMP(index))
		ereport(ERROR,
				(errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				 errmsg("cannot access temporary indexes of other sessions")));
	if (!index->rd_index->indisvalid)
		ereport(ERROR, (errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
						errmsg("index \"%s\" is not valid",
							   RelationGetRelationName(index)),
						errhint("Please REINDEX it.")));
}

/*
 * Lock and open an index and its table for the table's owner; anyone else gets
 * an error.  Ownership is checked before any lock is taken, so that a stranger
 * can't make others wait.
 *
 * The index's expressions and comparisons are its owner's code.  So until
 * owned_index_close we run as the owner, restricted, as VACUUM does.
 */
void
owned_index_open(OwnedIndex *owned, Oid index, LOCKMODE mode)
{
	Oid heap = IndexGetRelation(index, true);

	if (!OidIsValid(heap))
		ereport(ERROR, (errcode(ERRCODE_WRONG_OBJECT_TYPE),
						errmsg("\"%s\" is not an index",
							   get_rel_name(index) ? get_rel_name(index)
												   : psprintf("%u", index)),
						errhint("Name an index, not its table.")));
	if (!compat_owns_relation(heap, GetUserId()))
		aclcheck_error(ACLCHECK_NOT_OWNER, OBJECT_INDEX, get_rel_name(index));
	owned_index_enter(owned, index, mode);
}

/* The same for upkeep, which needs no right. */
void
owned_index_enter(OwnedIndex *owned, Oid index, LOCKMODE mode)
{
	Oid heap = IndexGetRelation(index, false);

	owned->mode = mode;
	owned->heap = table_open(heap, mode);
	owned->index = index_open(index, mode);
	if (owned->index->rd_index->indrelid != heap)
		ereport(ERROR, (errcode(ERRCODE_UNDEFINED_TABLE),
						errmsg("index \"%s\" was replaced while being opened",
							   RelationGetRelationName(owned->index))));
	require_usable_index(owned->index);
	if (!RelationIsPermanent(owned->index) && RecoveryInProgress())
		ereport(ERROR,
				(errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				 errmsg("cannot access unlogged indexes during recovery")));

	GetUserIdAndSecContext(&owned->saved_user, &owned->saved_context);
	SetUserIdAndSecContext(owned->heap->rd_rel->relowner,
						   owned->saved_context |
							   SECURITY_RESTRICTED_OPERATION);
	owned->saved_settings = NewGUCNestLevel();
	compat_restrict_search_path();
}

/* Become the caller again, and release both locks. */
void
owned_index_close(OwnedIndex *owned)
{
	AtEOXact_GUC(false, owned->saved_settings);
	SetUserIdAndSecContext(owned->saved_user, owned->saved_context);
	index_close(owned->index, owned->mode);
	table_close(owned->heap, owned->mode);
}

/* The table's attributes behind some columns, offset as pull_varattnos does */
static Bitmapset *
attributes_used(Relation index, const Bitmapset *columns)
{
	List *expressions = RelationGetIndexExpressions(index);
	Bitmapset *attributes = NULL;
	int nexpressions = 0;

	pull_varattnos((Node *) RelationGetIndexPredicate(index), 1, &attributes);
	for (int i = 0; i < index->rd_index->indnatts; i++)
	{
		AttrNumber attribute = index->rd_index->indkey.values[i];

		nexpressions += attribute == 0;
		if (!bms_is_member(i, columns))
			continue;
		if (attribute == 0)
			pull_varattnos(list_nth(expressions, nexpressions - 1), 1,
						   &attributes);
		else
			attributes = bms_add_member(
				attributes, attribute - FirstLowInvalidHeapAttributeNumber);
	}
	return attributes;
}

/* A child's attributes have its parent's names, but not always its numbers. */
static bool
may_select_attribute(Oid table, Relation index, AttrNumber attribute)
{
	if (attribute == InvalidAttrNumber)
		return pg_attribute_aclcheck_all(table, GetUserId(), ACL_SELECT,
										 ACLMASK_ALL) == ACLCHECK_OK;
	attribute = get_attnum(
		table, get_attname(index->rd_index->indrelid, attribute, false));
	return attribute != InvalidAttrNumber &&
		   pg_attribute_aclcheck(table, attribute, GetUserId(), ACL_SELECT) ==
			   ACLCHECK_OK;
}

/*
 * Do the user's grants on a table cover some columns of an index, counted from
 * 0, and its predicate?  The index is the table's, or that of a descendant.
 */
bool
may_select_indexed(Oid table, Relation index, const Bitmapset *columns)
{
	Bitmapset *attributes;

	if (pg_class_aclcheck(table, GetUserId(), ACL_SELECT) == ACLCHECK_OK)
		return true;
	attributes = attributes_used(index, columns);
	for (int i = -1; (i = bms_next_member(attributes, i)) >= 0;)
		if (!may_select_attribute(table, index,
								  i + FirstLowInvalidHeapAttributeNumber))
			return false;
	return !bms_is_empty(attributes);
}

/*
 * May an estimate, which EXPLAIN shows, come from these columns of every row?
 * Rights and policies are those of the table that the query names.  A view's
 * owner lends none here, since the view may be there to hide rows.
 */
bool
may_sample_index(PlannerInfo *root, Index relid, Relation index,
				 const Bitmapset *columns)
{
	const RangeTblEntry *named = planner_rt_fetch(relid, root);

	while (root->append_rel_array && root->append_rel_array[relid])
	{
		relid = root->append_rel_array[relid]->parent_relid;
		if (planner_rt_fetch(relid, root)->rtekind != RTE_RELATION)
			break;
		named = planner_rt_fetch(relid, root);
	}
	return named->securityQuals == NIL &&
		   check_enable_rls(named->relid, InvalidOid, true) != RLS_ENABLED &&
		   may_select_indexed(named->relid, index, columns);
}
