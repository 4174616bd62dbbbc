/*
 * access.c
 *	  The checks and the change of user that precede work on an index.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/table.h"
#include "access/xlog.h"
#include "catalog/index.h"
#include "miscadmin.h"
#include "utils/acl.h"
#include "utils/guc.h"
#include "utils/lsyscache.h"

#include "core/access.h"
#include "core/compat.h"

static void
require_usable(Relation index)
{
	if (RELATION_IS_OTHER_TEMP(index))
		ereport(ERROR,
				(errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				 errmsg("cannot access temporary indexes of other sessions")));
	if (!RelationIsPermanent(index) && RecoveryInProgress())
		ereport(ERROR,
				(errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				 errmsg("cannot access unlogged indexes during recovery")));
	if (!index->rd_index->indisvalid)
		ereport(ERROR, (errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
						errmsg("index \"%s\" is not valid",
							   RelationGetRelationName(index)),
						errhint("Please REINDEX it.")));
}

/*
 * Ownership is checked before any lock is taken, so that a stranger can't make
 * others wait.  The index's expressions and comparisons are its owner's code,
 * and so they run as the owner, restricted, as they do in VACUUM.
 */
void
owned_index_open(OwnedIndex *owned, Oid index, LOCKMODE mode)
{
	Oid heap = IndexGetRelation(index, true);

	if (!OidIsValid(heap))
		ereport(ERROR, (errcode(ERRCODE_WRONG_OBJECT_TYPE),
						errmsg("\"%s\" is not an index",
							   get_rel_name(index) ? get_rel_name(index)
												   : psprintf("%u", index))));
	if (!compat_owns_relation(heap, GetUserId()))
		aclcheck_error(ACLCHECK_NOT_OWNER, OBJECT_INDEX, get_rel_name(index));

	owned->mode = mode;
	owned->heap = table_open(heap, mode);
	owned->index = index_open(index, mode);
	if (owned->index->rd_index->indrelid != heap)
		ereport(ERROR, (errcode(ERRCODE_UNDEFINED_TABLE),
						errmsg("index \"%s\" was replaced while being opened",
							   RelationGetRelationName(owned->index))));
	require_usable(owned->index);

	GetUserIdAndSecContext(&owned->saved_user, &owned->saved_context);
	SetUserIdAndSecContext(owned->heap->rd_rel->relowner,
						   owned->saved_context |
							   SECURITY_RESTRICTED_OPERATION);
	owned->saved_settings = NewGUCNestLevel();
	compat_restrict_search_path();
}

void
owned_index_close(OwnedIndex *owned)
{
	AtEOXact_GUC(false, owned->saved_settings);
	SetUserIdAndSecContext(owned->saved_user, owned->saved_context);
	index_close(owned->index, owned->mode);
	table_close(owned->heap, owned->mode);
}
